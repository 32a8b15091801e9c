import pickle
import tracemalloc

import numpy as np
import pytest
import torch

from combo import ComboError
from combo.common import storage
from combo.features.dataset import Dataset, Utterance
from combo.system.alignment import Alignment, Alignments, by_utterance, regrouped


def dataset(lengths, batch_frames):
    utterances = [Utterance(str(n), "speaker", (), length) for n, length in enumerate(lengths)]
    return Dataset({}, utterances, torch.device("cpu"), batch_frames=batch_frames)


def numbered(utterances):
    """The state is the utterance's number. Number 2 does not align."""
    states = np.repeat(
        [int(utterance.id) for utterance in utterances],
        [utterance.length for utterance in utterances],
    )
    frames = np.arange(len(states))
    return Alignment(frames, states, frames % 7, np.full(len(states), 0.5)).where(states != 2)


def test_utterances_keep_their_entries_through_a_file_and_other_batches(tmp_path):
    data = dataset([5, 9, 4, 3, 8], batch_frames=14)
    storage.save(Alignments.of(map(numbered, data.groups), data), tmp_path / "a.json")
    loaded = pickle.loads(pickle.dumps(storage.load(tmp_path / "a.json")))
    other = data.by_length(12)
    for alignments, batches in [(loaded, data), (regrouped(loaded, data, other), other)]:
        parts = by_utterance(alignments, batches)
        for utterance in data.utterances:
            length = utterance.length * (utterance.id != "2")
            assert parts[utterance.id].frames.tolist() == list(range(length))
            assert parts[utterance.id].states.tolist() == [int(utterance.id)] * length
    (file,) = tmp_path.glob("*.bytes")
    file.write_bytes(file.read_bytes()[:-1])
    with pytest.raises(ComboError, match=r"\.bytes is damaged"):
        storage.load(tmp_path / "a.json")


def test_many_hours_of_alignments_are_saved_and_read_in_little_memory(tmp_path):
    data = dataset([2000] * 2000, batch_frames=20_000)  # 64 MB of entries
    tracemalloc.start()
    storage.save(Alignments.of(map(numbered, data.groups), data), tmp_path / "a.json")
    parts = by_utterance(storage.load(tmp_path / "a.json"), data)
    assert sum(len(part.frames) for part in parts.values()) == 1999 * 2000
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 16e6
