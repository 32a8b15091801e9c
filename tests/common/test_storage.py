import json

import numpy as np
import pytest
import torch

from combo.common import storage
from combo.common.errors import ComboError
from tests.tiny import mixtures


def test_nested_objects_come_back_equal(tmp_path):
    model, frames = mixtures([2, 1], 3), torch.randn(4, 3)
    storage.save({"../é": [model, np.arange(3), np.zeros((0, 2)), None]}, tmp_path / "x.json")
    loaded, numbers, empty, nothing = storage.load(tmp_path / "x.json")["../é"]
    assert torch.equal(loaded(frames), model(frames))
    assert (numbers.tolist(), empty.shape, nothing) == ([0, 1, 2], (0, 2), None)


def test_saving_again_removes_the_old_arrays_and_nothing_else(tmp_path):
    (tmp_path / "x-notes.safetensors").write_text("mine")
    storage.save(np.arange(3), tmp_path / "x.json")
    storage.save(np.arange(4), tmp_path / "x.json")
    assert len(list(tmp_path.iterdir())) == 3
    assert len(storage.load(tmp_path / "x.json")) == 4


def test_a_failed_save_leaves_the_earlier_object(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    storage.save(np.arange(3), tmp_path / "x.json")
    monkeypatch.setattr(storage, "write_text", full_disk)
    with pytest.raises(OSError, match="No space"):
        storage.save(np.arange(4), tmp_path / "x.json")
    assert len(storage.load(tmp_path / "x.json")) == 3


@pytest.mark.parametrize("pattern", ["*.json", "*.safetensors"])
@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:-1] + b"\x01"])
def test_a_damaged_file_is_refused_by_name(tmp_path, pattern, damage):
    storage.save(np.arange(30), tmp_path / "x.json")
    (file,) = tmp_path.glob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(ComboError, match=file.name):
        storage.load(tmp_path / "x.json")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 99}, "format 99"), ({"value": {"class": "Popen", "arguments": {}}}, "Popen")],
)
def test_a_newer_format_or_a_foreign_class_is_refused(tmp_path, change, message):
    path = tmp_path / "x.json"
    storage.save(1, path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ComboError, match=message):
        storage.load(path)


def test_a_fingerprint_follows_content(tmp_path):
    model = mixtures([2, 1], 3)
    storage.save(model, tmp_path / "x.json")
    copy = storage.load(tmp_path / "x.json")
    assert storage.fingerprint(copy) == storage.fingerprint(model)
    copy.means.data[0, 0] += 1e-3
    assert storage.fingerprint(copy) != storage.fingerprint(model)
