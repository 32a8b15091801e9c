import json

import numpy as np
import pytest
import torch

from combo.common import storage
from combo.common.errors import ComboError
from combo.common.storable import storable
from tests.stored import rewrite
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
    rewrite(path, lambda document, _: document.update(change))
    with pytest.raises(ComboError, match=message):
        storage.load(path)


def test_a_fingerprint_follows_content(tmp_path):
    model = mixtures([2, 1], 3)
    storage.save(model, tmp_path / "x.json")
    copy = storage.load(tmp_path / "x.json")
    assert storage.fingerprint(copy) == storage.fingerprint(model)
    copy.means.data[0, 0] += 1e-3
    assert storage.fingerprint(copy) != storage.fingerprint(model)


@storable
class Layered(torch.nn.Module):
    hidden = 3

    def __init__(self, size, given):
        super().__init__()
        self.size, self.given = size, given
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(size, self.hidden), torch.nn.BatchNorm1d(self.hidden)
        )


def test_the_weights_that_a_module_makes_itself_are_saved_and_hashed(tmp_path):
    module = Layered(2, mixtures([1], 2))
    module.layers(torch.randn(5, 2))
    storage.save(module, tmp_path / "x.json")
    torch.testing.assert_close(storage.load(tmp_path / "x.json").state_dict(), module.state_dict())
    stored = json.loads((tmp_path / "x.json").read_text())["value"]["state"]
    assert all(name.startswith("layers.") for name in stored)
    assert storage.fingerprint(module) != storage.fingerprint(Layered(2, module.given))


def test_weights_that_no_longer_fit_their_class_are_refused(tmp_path, monkeypatch):
    storage.save(Layered(2, None), tmp_path / "x.json")
    monkeypatch.setattr(Layered, "hidden", 4)
    with pytest.raises(ComboError, match=r"x\.json do not fit the class Layered"):
        storage.load(tmp_path / "x.json")


def test_an_object_that_is_held_twice_comes_back_as_one_and_hashes_as_two(tmp_path):
    model, large = Layered(2, None), mixtures([9000], 3)
    storage.save([model, {"again": model}, large, large], tmp_path / "x.json")
    first, rest, one, other = storage.load(tmp_path / "x.json")
    assert rest["again"] is first and one is not other
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 9000 * 4 * 14
    assert storage.fingerprint(model, model) == storage.fingerprint(model, first)
