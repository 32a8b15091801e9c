import gc
import json
import os
import time

import pytest

from combo import ComboError
from combo.cli import cache as verb
from combo.config.verbs import CacheConfig
from combo.experiment.cache import Cache
from combo.experiment.housekeeping import prune_stages


def text_of(size):
    return "x" * size


def used(out, **sizes):
    cache = Cache(out / "cache", lambda *_: None, "cpu")
    for name, size in sizes.items():
        cache.run(name, text_of, size)
    return cache


def kinds(out):
    return sorted(path.name.split("-")[0] for path in (out / "cache").glob("[!.]*"))


@pytest.fixture
def out(tmp_path):
    used(tmp_path, features=3_000_000, network=2_000_000, weights=10)
    gc.collect()
    for name, seconds in {"features": 60, "network": 6000, "weights": 6}.items():
        (folder,) = (tmp_path / "cache").glob(f"{name}-*")
        (folder / "cost.json").write_text(json.dumps({"cpu_seconds": seconds}))
        (folder / "checksum").unlink()
    (tmp_path / "cache" / "notes").mkdir()
    return tmp_path


def test_the_verb_lists_the_largest_kinds_first_and_deletes_nothing(out, combo_command):
    rows = [line.split() for line in combo_command("cache", f"out={out}").stdout.splitlines()]
    assert rows[1] == ["features", "1", "3.0", "1.0", "0"] and rows[-1][:3] == ["all", "3", "5.0"]
    assert kinds(out) == ["features", "network", "notes", "weights"]


def test_what_is_quickest_to_make_again_goes_first_and_other_files_stay(out):
    verb.run(CacheConfig(str(out), keep_gb=0.004))
    assert kinds(out) == ["network", "notes", "weights"]
    verb.run(CacheConfig(str(out), keep_gb=0))
    assert kinds(out) == ["notes"]


def test_a_stage_that_a_run_has_reused_is_not_idle(out):
    for folder in (out / "cache").iterdir():
        os.utime(folder, (0, time.time() - 10 * 24 * 3600))
    used(out, network=2_000_000)
    gc.collect()
    verb.run(CacheConfig(str(out), keep_days=7))
    assert kinds(out) == ["network", "notes"]


def test_a_cache_in_use_is_not_pruned(out):
    running = used(out)
    with pytest.raises(ComboError, match="A run is using"):
        verb.run(CacheConfig(str(out), keep_gb=0))
    assert len(kinds(out)) == 4 and running.folder.exists()


def test_a_run_prunes_only_its_own_stages_and_only_when_it_is_alone(out):
    ended, running = used(out, features=3_000_000, weights=10), used(out)
    ended.release()
    prune_stages(ended.folder, ended.uses, 1_000_000)
    assert kinds(out) == ["features", "network", "notes", "weights"]
    running.release()
    prune_stages(ended.folder, ended.uses, 1_000_000)
    assert kinds(out) == ["network", "notes", "weights"]


def test_a_folder_with_no_cache_is_refused_by_name(tmp_path):
    with pytest.raises(ComboError, match="cache does not exist"):
        verb.run(CacheConfig(str(tmp_path)))
