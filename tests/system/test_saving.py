import shutil

import pytest

import combo
from combo.common.storage import fingerprint
from combo.system.saving import share_arrays
from tests.system.samples import sample


def train_and_save(system, folder, epochs):
    for _ in range(epochs):
        system.emissions.means.data += 1
        system.save(folder)


def backups_in(folder):
    return [fingerprint(combo.load(path)) for path in sorted(folder.glob("combo-backups/*"))]


def test_saving_after_every_epoch_keeps_no_copies(tmp_path):
    system = sample("1/single")
    train_and_save(system, tmp_path, 3)
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".json", ".safetensors"]
    assert fingerprint(combo.load(tmp_path)) == fingerprint(system)


@pytest.mark.parametrize("saves_untrained", [False, True])
def test_the_checkpoint_that_was_loaded_is_copied_once(tmp_path, caplog, saves_untrained):
    folder = tmp_path / "systems" / "sat"
    sample("1/single").save(folder)
    (tmp_path / "results.json").write_text("{}")
    (folder / "system-notes.txt").write_text("mine")
    system = combo.load(folder)
    original = fingerprint(system)
    if saves_untrained:
        system.save(folder)
    train_and_save(system, folder, 3)
    assert backups_in(folder) == [original]
    assert fingerprint(combo.load(folder)) == fingerprint(system)
    assert len(list(folder.glob("*.safetensors"))) == 1 and (folder / "system-notes.txt").exists()
    assert "still describe that earlier checkpoint" in caplog.text


def test_systems_share_the_file_of_an_encoder_and_each_stays_whole(tmp_path):
    pytest.importorskip("transformers")
    system = sample("5/encoder-apart")
    union = combo.unite_word_graphs([system, system])  # It holds the encoder in other places.
    folders = [tmp_path / "systems" / name for name in ("damaged", "single", "union")]
    system.save(folders[0])
    for file in folders[0].glob("*.safetensors"):
        file.write_bytes(file.read_bytes()[:-1] + b"?")
    for recogniser, folder in zip([system, union], folders[1:], strict=True):
        recogniser.save(tmp_path / "staged")
        share_arrays(tmp_path / "staged", tmp_path / "systems")
        shutil.move(tmp_path / "staged", folder)

    links = [sorted(file.stat().st_nlink for file in folder.iterdir()) for folder in folders]
    assert links == [[1, 1, 1], [1, 1, 2], [1, 1, 2]]
    train_and_save(combo.load(folders[1]), folders[1], 1)
    shutil.rmtree(folders[1])
    assert fingerprint(combo.load(folders[2])) == fingerprint(union)


def test_a_checkpoint_that_replaced_ones_own_is_copied_too(tmp_path):
    system, other = sample("1/single"), sample("1/rover")
    system.save(tmp_path / "a")
    other.save(tmp_path / "b")
    shutil.copytree(tmp_path / "b", tmp_path / "a", dirs_exist_ok=True)
    system.save(tmp_path / "a")
    assert backups_in(tmp_path / "a") == [fingerprint(other)]
