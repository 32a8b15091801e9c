"""Goodness of pronunciation, and the closed grammars whose confidences rest on it."""

from itertools import product

import numpy as np
import pytest
import soundfile

import combo
from combo.config.corpus import CorpusConfig
from combo.corpus.bare_audio import cuts_from_audio
from combo.corpus.loading import load_split
from combo.corpus.transcripts import text_of
from combo.graphs.grammar import is_sentence
from combo.system.coarse_search import Tracks
from combo.system.verification import phone_scores
from tests.checkpoints.test_formats import DATA, SAMPLES, chirps


def test_the_sentences_of_a_grammar_are_those_that_its_paths_spell(tmp_path):
    arcs = ["0 1 a", "1 2 <eps>", "1 2 ab", "2 3 <unk>", "3 1 bab", "3", "2 4 eh", "4"]
    (tmp_path / "G.txt").write_text("\n".join(arcs) + "\n")
    system = combo.rebuild_graph(combo.load(DATA / "single"), grammar=tmp_path / "G.txt")
    sentences = {
        " ".join(words)
        for length in range(4)
        for words in product(["a", "ab", "bab", "eh"], repeat=length)
        if is_sentence(system.grammar, system.vocabulary.encode(words))
    }
    assert sentences == {
        *("a", "a ab", "a bab", "a eh"),
        *("a ab bab", "a ab eh", "a bab ab", "a bab bab", "a bab eh"),
    }


@pytest.mark.parametrize("beam", [12.0, 2.0])
def test_speech_outside_a_grammar_gets_nothing_or_a_sentence_in_doubt(
    demo_run, demo_root, tmp_path, device, beam
):
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))
    phrases = [text_of(cut) for cut in cuts[::2]]
    (tmp_path / "phrases.txt").write_text("\n".join(phrases) + "\n")
    system = combo.load(demo_run / "systems" / "sat", device)
    system = combo.rebuild_graph(system, grammar=tmp_path / "phrases.txt")
    system.config.pruning.beam = system.config.pruning.retry_beam = beam  # which leaves fragments
    found = system.transcribe_cuts(cuts, nbest=3)
    assert {
        text
        for hypothesis in found.values()
        for text in (hypothesis.text, *hypothesis.alternatives)
    } <= {
        "",
        *phrases,
    }
    sure = {
        name
        for name, hypothesis in found.items()
        if hypothesis.words and min(word.confidence for word in hypothesis.words) > 0.9
    }
    right = {cut.id for cut in cuts if found[cut.id].text == text_of(cut)}
    assert len(sure - right) <= 1 and len(sure & right) >= 0.8 * len(right) >= 10


def test_a_letter_that_shares_its_roots_has_the_scores_of_their_states(tmp_path):
    model = combo.load(SAMPLES / "format-2" / "subwords").model
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    (cut,) = cuts_from_audio(tmp_path / "chirps.wav")
    rows = Tracks.of([cut], model.front_end).read(cut, phone_scores(model)).rows
    scores = dict(zip(model.hmm.inventory, rows.T, strict=True))
    np.testing.assert_array_equal(scores["á"], scores["a"])
    assert not np.array_equal(scores["á"], scores["b"])
