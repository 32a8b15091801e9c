import re
import shutil
import subprocess

import pytest
from lhotse import MonoCut, Recording, SupervisionSegment

from combo.language.spelling import Spelling
from combo.outputs.nist import format_scored_ctm, format_stm
from combo.scoring.errors import score
from combo.scoring.hypotheses import Hypothesis, Word

WORDS = ["a", "B", "b", "Ñu", "ñu", "(a)", "@", "/", "a;b", "a*", "{", "<a", "a-", "<noise>"]


@pytest.mark.skipif(not shutil.which("sctk"), reason="NIST's sctk is not installed")
def test_sclite_counts_the_same_errors_even_where_utterances_overlap(random, tmp_path):
    cuts, hypotheses, spelling = [], {}, Spelling()
    for number in range(150):
        name, start, channel = f"u{number}", random.uniform(0, 40), int(random.integers(2))
        source = str(random.choice(["rec", "rec 1", "Rec-1", "été", "Z", "silent"]))
        text = " ".join(random.choice(WORDS, random.integers(5)))
        said = SupervisionSegment(name, source, 0, 2.0, channel, text, speaker="Ana María")
        recording = Recording(source, [], 16000, 0, 42.0, [0, 1])
        cuts.append(MonoCut(name, start, 2.0, channel, [said], recording=recording))
        words = random.choice(WORDS, 0 if source == "silent" else random.integers(5))
        hypotheses[name] = Hypothesis(
            tuple(Word(w, n / 2, n / 2 + 0.5) for n, w in enumerate(words))
        )
    (tmp_path / "ref").write_text(format_stm(cuts, spelling), encoding="utf-8")
    (tmp_path / "hyp").write_text(format_scored_ctm(cuts, hypotheses, spelling), encoding="utf-8")

    command = ["sctk", "sclite", "-r", "ref", "stm", "-h", "hyp", "ctm", "-o", "rsum", "stdout"]
    table = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    _, words, _, *errors = map(int, re.findall(rb"\d+", re.search(rb"Sum .*", table)[0])[:6])
    references = {cut.id: cut.supervisions[0].text.split() for cut in cuts}
    ours = score(
        references, {name: best.text.split() for name, best in hypotheses.items()}, spelling
    )
    assert [words, *errors] == [ours.words, ours.substitutions, ours.deletions, ours.insertions]
