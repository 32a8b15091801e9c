import numpy as np
import torch

from combo.features import dataset
from combo.features.dataset import Spool


def ask(kept, owner, key, made):
    (values,) = kept.get(owner, key, lambda: made.append(key) or [np.full((3, 2), float(key))])
    return values


def test_values_are_made_twice_for_each_owner_and_leave_no_file(tmp_path):
    kept, made, owners = Spool(tmp_path), [], [torch.nn.Identity(), torch.nn.Identity()]
    for owner in owners:
        for key in [1, 2] * 4:
            assert np.array_equal(ask(kept, owner, key, made), np.full((3, 2), float(key)))
    assert made == [1, 2] * 4 and not list(tmp_path.iterdir())


def test_nothing_is_kept_on_a_disk_that_is_nearly_full(tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "_SPARE_BYTES", 2**80)
    kept, made, owner = Spool(tmp_path), [], torch.nn.Identity()
    assert [float(ask(kept, owner, 7, made).mean()) for _ in range(4)] == made == [7] * 4
