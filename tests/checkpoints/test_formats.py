"""Checkpoints of every released format must keep opening, whole.

``data/format-*`` hold tiny random systems, which have every kind of part between them.
"""

import re
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import soundfile
import torch

import combo
from combo.common import storage
from combo.common.storable import _classes as storable_classes
from combo.common.storage import fingerprint
from combo.corpus.bare_audio import cuts_from_audio
from combo.extending import UtteranceEmissions, storable
from combo.outputs.lattices import WordTable

SAMPLES = Path(__file__).parent.parent / "data"
DATA = SAMPLES / "format-1"
WORDS = dict.fromkeys(["rover", "nbest-rover", "frame-wer", "consensus", "union"], "ab")
WORDS |= {"single": "ab ab", "cross-adapted": "a", "word-graph": "bab"}
WORDS_2 = {"subwords": "ab a:", "closed-grammar": "a: áb"}
WORDS_3 = {
    "adapted": "ab ab",
    "word-graph": "bab",
    "own-model": "a",
    "hybrid": "a",
    "wide-mfcc": "ab",
}
WORDS_3 |= {"lattice-spif": "ab eh"}
IN_THE_CACHE = {"Aligned", "Alignment", "Cost", "DevLattices", "FrameTargets", "GraphSupervision"}
IN_THE_CACHE |= {"Lattice", "LatticeBatch", "LatticeSupervision", "MergeOrder", "Progress"}
IN_THE_CACHE |= {"Alignments", "KnownPass"}


@storable
class SampleNetwork(UtteranceEmissions):
    """A user's class, whose weights are in none of its arguments."""

    subsampling = 2

    def __init__(self, inputs, outputs):
        super().__init__()
        self.inputs, self.outputs = inputs, outputs
        self.layer = torch.nn.Conv1d(inputs, outputs, 3, stride=2, padding=1)

    def forward(self, frames, lengths):
        return 30 * self.layer(frames.transpose(1, 2)).transpose(1, 2)


def chirps():
    time = np.arange(4000) / 8000
    return 0.3 * np.sin(9000 * time**2) * np.sin(40 * time) + 0.1 * np.sin(3e4 * time**3)


def stored_arrays(folder):
    (file,) = folder.glob("*.safetensors")
    return {(array.shape, array.tobytes()) for array in safetensors.numpy.load_file(file).values()}


@pytest.mark.parametrize(
    ("version", "name", "words"),
    [
        (n, *sample)
        for n, words in enumerate([WORDS, WORDS_2, WORDS_3], 1)
        for sample in words.items()
    ],
)
def test_a_checkpoint_of_any_format_opens_whole_and_gives_the_same_words(
    tmp_path, monkeypatch, version, name, words
):
    folder = SAMPLES / f"format-{version}" / name
    system = combo.load(folder)
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    assert system.transcribe(tmp_path / "chirps.wav").text == words
    system.save(tmp_path)
    assert fingerprint(combo.load(tmp_path)) == fingerprint(system)
    monkeypatch.setattr(storage, "Packable", ())  # so that graphs are stored as they were then
    system.save(tmp_path)
    assert stored_arrays(tmp_path) == stored_arrays(folder)


def test_a_checkpoint_with_packed_graphs_opens_as_the_one_that_it_was_saved_from():
    packed, plain = (combo.load(SAMPLES / f"format-{n}" / "word-graph") for n in (4, 3))
    assert fingerprint(packed) == fingerprint(plain)


def test_a_word_graph_keeps_its_shares_and_an_earlier_one_has_equal_ones(tmp_path):
    unequal, equal = (combo.load(SAMPLES / "format-4" / name) for name in ("shares", "word-graph"))
    assert (unequal.shares, equal.shares) == ([4, 1], [1, 1])
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    assert unequal.transcribe(tmp_path / "chirps.wav").text == "bab"


def test_a_model_of_letters_opens_and_changes_the_words(tmp_path):
    system = combo.load(SAMPLES / "format-4" / "letters")
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    assert system.transcribe(tmp_path / "chirps.wav").text == "áb a:"
    system.letter_lm = None
    assert system.transcribe(tmp_path / "chirps.wav").text == WORDS_2["subwords"]


def test_a_prior_of_fmllr_opens_whole_and_changes_the_transform(tmp_path):
    system = combo.load(SAMPLES / "format-5" / "prior")
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    assert system.transcribe(tmp_path / "chirps.wav").text == "ab ab"
    system.save(tmp_path)
    assert stored_arrays(tmp_path) == stored_arrays(SAMPLES / "format-5" / "prior")
    cuts = list(cuts_from_audio(tmp_path / "chirps.wav"))
    guided = system.adapted(cuts).transforms["fmllr"]["chirps"]
    system.config.prior_frames = 0
    assert not torch.allclose(guided, system.adapted(cuts).transforms["fmllr"]["chirps"])


def test_streams_that_each_have_mllr_open_whole_and_all_adapt(tmp_path):
    system = combo.load(SAMPLES / "format-5" / "stream-mllr")
    system.save(tmp_path)
    assert stored_arrays(tmp_path) == stored_arrays(SAMPLES / "format-5" / "stream-mllr")
    soundfile.write(tmp_path / "chirps.wav", np.tile(chirps(), 3), 8000)
    adapted = system.model.emissions_for(
        system.adapted(cuts_from_audio(tmp_path / "chirps.wav"))[0]
    )
    for stream, trained in zip(adapted.streams, system.emissions.streams, strict=True):
        assert not torch.allclose(stream.means, trained.means)


def test_exemplars_in_a_bottleneck_open_whole_and_give_the_same_words(tmp_path):
    system = combo.load(SAMPLES / "format-5" / "bottleneck-spif")
    assert system.transcribe(chirps(), sample_rate=8000).text == "ab eh"
    system.save(tmp_path)
    assert stored_arrays(tmp_path) == stored_arrays(SAMPLES / "format-5" / "bottleneck-spif")


def test_letters_that_make_one_sound_open_with_their_checkpoint(tmp_path):
    system = combo.load(SAMPLES / "format-5" / "sounds")
    rule = system.vocabulary.spelling
    assert rule.version == 3 and rule.phones("bba:") == ("b", "a", ":")
    assert system.vocabulary.subwords.spelling == rule
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    assert system.transcribe(tmp_path / "chirps.wav").text == WORDS_2["subwords"]
    system.save(tmp_path)
    assert fingerprint(combo.load(tmp_path)) == fingerprint(system)


@pytest.mark.parametrize(("name", "words"), [("ctc", "a a a, a a"), ("whisper", ", ss")])
def test_another_projects_model_opens_whole_and_gives_the_same_words(tmp_path, name, words):
    pytest.importorskip("transformers")
    recogniser = combo.load(SAMPLES / "format-5" / name)
    best = recogniser.transcribe(chirps(), sample_rate=8000, nbest=2)
    assert ", ".join([best.text, *best.alternatives]) == words
    recogniser.save(tmp_path)
    assert stored_arrays(tmp_path) == stored_arrays(SAMPLES / "format-5" / name)


def test_an_earlier_checkpoint_keeps_the_two_encodings_of_a_chillu_apart():
    rule = combo.load(SAMPLES / "format-2" / "subwords").vocabulary.spelling
    assert rule.version == 2 and rule.fold("അവന്\u200d") != rule.fold("അവൻ")


def test_only_a_checkpoint_that_holds_no_spelling_rule_gets_the_first():
    assert combo.load(DATA / "single").vocabulary.spelling.fold("Maße") == "masse"
    table = WordTable()
    assert table.label("Maße") != table.label("Masse") == table.label("MASSE")


def test_every_class_that_a_checkpoint_can_hold_is_in_one_of_them():
    texts = "".join(path.read_text() for path in SAMPLES.glob("*/*/system.json"))
    storage.import_storables()
    ours = {name for name, kind in storable_classes.items() if kind.__module__.startswith("combo.")}
    assert ours - set(re.findall(r'"class": "(\w+)"', texts)) <= IN_THE_CACHE | {"ForeignModule"}
