import json

import combo
from combo.config.corpus import CorpusConfig
from combo.config.topology import Topology
from combo.corpus.loading import load_split
from combo.scoring.errors import count_errors
from tests.test_docs import run_page

TWO_STATES = Topology([[0, 1], [1, 2]], [0, 1])


def test_the_k2_page_runs(k2, demo_run, demo_root, train_quickly, tmp_path, monkeypatch, capsys):
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:6]
    systems = demo_run / "systems"
    names = {"checkpoint": systems / "sat", "other_checkpoint": systems / "lda", "cuts": cuts}
    words = combo.load(systems / "sat").vocabulary.whole_words
    unigrams = "".join(f"-1.5 {word}\n" for word in ["</s>", *words])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bigger.arpa").write_text(
        f"\\data\\\nngram 1={len(words) + 1}\n\\1-grams:\n{unigrams}\\end\\\n"
    )
    run_page("k2.md", names)

    expected = [
        hypothesis.text for hypothesis in names["system"].transcribe_cuts(names["cuts"]).values()
    ]
    # The page's search has untuned weights, and its fusion a flat LM, so a close word may differ.
    for texts in (names["texts"], [hypothesis.text for hypothesis in names["fused"].values()]):
        assert count_errors(" ".join(expected).split(), " ".join(texts).split()).errors <= 1
    assert capsys.readouterr().out.split()[1::2] == expected[0].split()
    assert names["loss"].isfinite() and names["loss"].requires_grad
    assert names["states"].hmm.config.speech == TWO_STATES
    closed = names["closed"].transcribe_cuts(cuts).values()
    recognised = {word.text for hypothesis in closed for word in hypothesis.words}
    assert recognised in ({"yes"}, {"no"}, {"yes", "no"})

    out = tmp_path / "exp"
    train_quickly(out, f"hmm.speech_fsa={tmp_path}/two_states.txt", "method.systems=[mono]")
    assert combo.load(out / "systems" / "mono").model.hmm.config.speech == TWO_STATES
    assert json.loads((out / "results.json").read_text())["systems"]["mono"]["test"]["wer"] < 50
