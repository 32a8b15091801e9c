import numpy as np
import torch

from combo.features import dataset
from combo.features.dataset import Spool


def cached_values(cache, owner, key, computed):
    (values,) = cache.get(owner, key, lambda: computed.append(key) or [np.full((3, 2), float(key))])
    return values


def test_cached_frames_are_made_twice_for_each_owner_and_leave_no_file(tmp_path):
    cache, computed, owners = Spool(tmp_path), [], [torch.nn.Identity(), torch.nn.Identity()]
    for owner in owners:
        for key in [1, 2] * 4:
            assert np.array_equal(
                cached_values(cache, owner, key, computed), np.full((3, 2), float(key))
            )
    assert computed == [1, 2] * 4 and not list(tmp_path.iterdir())


def test_no_frames_are_cached_on_a_disk_that_is_nearly_full(tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "_SPARE_BYTES", 2**80)
    cache, computed, owner = Spool(tmp_path), [], torch.nn.Identity()
    assert (
        [float(cached_values(cache, owner, 7, computed).mean()) for _ in range(4)]
        == computed
        == [7] * 4
    )
