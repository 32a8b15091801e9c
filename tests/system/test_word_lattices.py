import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

import combo
from combo.outputs.lattices import WordTable, read_lattices
from combo.system.lattice_reader import LatticeReader
from combo.system.word_lattices import WordLattice
from tests import tiny
from tests.long_recordings import take_any_sound_for_speech
from tests.system.samples import RATE, SINGLE, files_of, sample, sounds, write_long


def all_paths(lattice, state=0):
    leaving = [arc for arc in lattice.arcs if arc.source == state]
    return [[arc, *rest] for arc in leaving for rest in all_paths(lattice, arc.target)] or [[]]


@pytest.mark.parametrize("name", [*SINGLE, "3/word-graph"])
def test_the_best_sentence_is_what_is_transcribed(name, tmp_path, device):
    system, paths = sample(name, device), files_of(tmp_path)
    for lattice, hypothesis in zip(
        system.word_lattice(paths), system.transcribe(paths, nbest=3), strict=True
    ):
        best, *others = lattice.nbest(3)
        assert [word[:3] for word in best.words] == [word[:3] for word in hypothesis.words]
        assert tuple(sentence.text for sentence in others) == hypothesis.alternatives
        assert {word[:3] for word in best.words} <= {word[:3] for word in lattice.words}


def test_sentences_and_posteriors_of_several_pieces_are_those_of_all_paths():
    vocabulary, weights = tiny.open_vocabulary(), sample("1/single").weights
    pieces = []
    for index, lead in enumerate([3.0, -9.0, 20.0]):
        rivals = [(0, 1, "a", -1.0, lead), (0, 1, "eh", 0.0, 0.0), (0, 1, "pause", -2.0, 1.0)]
        piece = tiny.lattice_of(vocabulary, *rivals, (1, 2, "end", -0.5, 0.0))
        pieces.append(
            replace(piece, starts=piece.starts + 100 * index, ends=piece.ends + 100 * index)
        )
    lattice = WordLattice("name", pieces, weights, LatticeReader(vocabulary.words, 0.01))

    best, masses = defaultdict(lambda: -math.inf), defaultdict(float)
    for path in all_paths(lattice):
        assert [arc.start for arc in path[1:]] == [arc.end for arc in path[:-1]]
        words = [arc.word for arc in path if arc.word]
        score = sum(arc.acoustic_score / weights.lm_weight + arc.graph_score for arc in path)
        score -= weights.insertion_penalty * len(words)
        best[" ".join(words)] = max(best[" ".join(words)], score)
        for key in ["all", *path]:
            masses[key] += math.exp(score / 2)
    expected = sorted(best.items(), key=lambda pair: -pair[1])[:5]
    found = [(sentence.text, pytest.approx(sentence.score)) for sentence in lattice.nbest(5)]
    assert found == expected
    posteriors = [masses[arc] / masses["all"] for arc in lattice.arcs]
    assert [arc.posterior for arc in lattice.arcs] == pytest.approx(posteriors)


@pytest.mark.parametrize("file_format", ["slf", "kaldi"])
def test_written_lattices_read_back_with_their_words_and_times(tmp_path, file_format, monkeypatch):
    take_any_sound_for_speech(monkeypatch)
    system = sample("2/subwords")
    write_long(tmp_path / "long.wav")
    paths = [*files_of(tmp_path), tmp_path / "long.wav"]
    lattices = [system.word_lattice(path) for path in paths]
    WordLattice.write_all(lattices, tmp_path / "out", file_format)
    table = WordTable()
    read = read_lattices(tmp_path / "out", table, 0.01)
    for lattice in lattices:
        scored = read[lattice.name]
        weights = (
            scored.weights
            if file_format == "slf"
            else replace(lattice.weights, insertion_penalty=0)
        )
        found = LatticeReader(table.words, 0.01).hypothesis(scored.lattice, weights)
        assert [word[:3] for word in found.words] == [
            word[:3] for word in lattice.nbest(1)[0].words
        ]
    assert found.words[-1].start > 190


def test_writing_replaces_no_other_lattice(tmp_path):
    first, second = (sample("1/single").word_lattice(s, sample_rate=RATE) for s in sounds()[:2])
    first.write(tmp_path)
    first.write(tmp_path)
    written = (tmp_path / "audio.slf").read_text()
    with pytest.raises(combo.ComboError, match="would be replaced"):
        second.write(tmp_path)
    with pytest.raises(combo.ComboError, match="same name"):
        WordLattice.write_all([first, second], tmp_path)
    second.write(tmp_path, overwrite=True)
    assert [path.read_text() for path in tmp_path.glob("combo-backups/*/*")] == [written]


def test_silence_has_no_words_and_a_vote_has_no_lattice():
    lattice = sample("2/subwords").word_lattice(np.zeros(RATE), sample_rate=RATE)
    assert lattice.words == [] and [sentence.text for sentence in lattice.nbest(2)] == [""]
    with pytest.raises(combo.ComboError, match="no lattices of its own"):
        sample("1/rover").word_lattice(sounds()[0], sample_rate=RATE)
