"""An index through the changes of its archive, with the tiny checkpoints of ``tests/data``."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
import soundfile

import combo
from combo import ComboError, SearchIndex
from combo.checkpoints import loading
from combo.keyword_search import decoding
from combo.search.lattice import Weights
from combo.system import recordings
from tests.checkpoints.test_formats import SAMPLES, chirps
from tests.long_recordings import take_any_sound_for_speech
from tests.system.samples import RATE, every_kind, files_of, sample

CHECKPOINT = SAMPLES / "format-2" / "subwords"
STEMS = ["*a*", "*b*"]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def archive(tmp_path):
    (tmp_path / "archive").mkdir()
    files_of(tmp_path / "archive")
    return tmp_path / "archive"


@pytest.fixture
def decoded(monkeypatch):
    """Return a list that gets the id of each recording as it is decoded."""
    ids, decode = [], decoding.decode_recording

    def counting(recogniser, audio):
        ids.append(audio.recording.id)
        return decode(recogniser, audio)

    monkeypatch.setattr(decoding, "decode_recording", counting)
    return ids


def hits_of(archive, path=None, checkpoint=CHECKPOINT, **options):
    return SearchIndex(checkpoint, archive, path, **options).search(STEMS, threshold=0)


def recordings_in(hits):
    return {hit.recording for hit in hits}


def execute(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


@every_kind
def test_every_kind_of_checkpoint_finds_the_words_that_it_transcribes(name, tmp_path, device):
    path = tmp_path / "chirps.wav"
    soundfile.write(path, chirps(), RATE)
    system = sample(name, device)
    word = system.transcribe(path).words[0]
    hits = SearchIndex(system, path).search(word.text, threshold=0)
    assert any(hit.start < word.end and word.start < hit.end for hit in hits)
    assert all(0 <= hit.start < hit.end <= 0.51 and 0 < hit.score < 1 for hit in hits)


def test_only_new_and_changed_recordings_are_decoded_and_removed_ones_give_no_hits(
    archive, decoded, tmp_path
):
    index = SearchIndex(CHECKPOINT, archive)
    assert recordings_in(index.search(STEMS, 0)) == {"sound-0", "sound-1", "sound-2"}
    (archive / "sound-0.wav").unlink()
    (archive / "anna").mkdir()
    (archive / "sound-1.wav").rename(archive / "anna" / "sound-2.wav")
    before = (archive / "sound-2.wav").stat()
    samples, _ = soundfile.read(archive / "sound-2.wav")
    soundfile.write(archive / "sound-2.wav", samples[::-1], RATE)
    os.utime(archive / "sound-2.wav", ns=(before.st_atime_ns, before.st_mtime_ns))
    soundfile.write(archive / "silence.wav", np.zeros(RATE), RATE)
    decoded.clear()
    hits = index.search(STEMS, 0)
    assert sorted(decoded) == ["silence", "sound-2"]
    assert recordings_in(hits) == {"anna/sound-2", "sound-2"}
    assert execute(index.path, "SELECT count(*) FROM entries") == [(3,)]
    assert hits == hits_of(archive, tmp_path / "fresh.index")


def test_an_interrupted_update_goes_on_where_it_stopped(archive, decoded, tmp_path, monkeypatch):
    decode = decoding.decode_recording

    def interrupted(recogniser, audio):
        if decoded:
            raise KeyboardInterrupt
        return decode(recogniser, audio)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(decoding, "decode_recording", interrupted)
        hits_of(archive)
    assert recordings_in(hits_of(archive, update=False)) == {"sound-0"}
    hits = hits_of(archive)
    assert decoded == ["sound-0", "sound-1", "sound-2"]
    assert hits == hits_of(archive, tmp_path / "fresh.index")


def test_a_bad_file_is_named_each_time_and_costs_no_other(archive, decoded):
    (archive / "broken.wav").write_text("no audio")
    (archive / "link.wav").symlink_to("nowhere")
    index = SearchIndex(CHECKPOINT, archive)
    for _ in range(2):
        assert len(recordings_in(index.search(STEMS, 0))) == len(decoded) == 3
        places = [fault.place for fault in index.faults]
        assert places == [str(archive / "broken.wav"), str(archive / "link.wav")]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_no_text_costs_no_other_file(archive):
    (archive / "sound-0.wav").rename(archive / os.fsdecode(b"caf\xe9.wav"))
    index = SearchIndex(CHECKPOINT, archive)
    assert recordings_in(index.search(STEMS, 0)) == {"sound-1", "sound-2"}
    assert r"caf\udce9.wav: has a name that is not in UTF-8" in str(index.faults[0])


def test_a_long_recording_is_decoded_in_groups_of_pieces_with_its_own_times(tmp_path, monkeypatch):
    sizes, decode = [], decoding._decode

    def measuring(recogniser, cuts):
        sizes.append(sum(cut.duration for cut in cuts))
        return decode(recogniser, cuts)

    monkeypatch.setattr(decoding, "_decode", measuring)
    monkeypatch.setattr(recordings, "_GROUP_SECONDS", 4.0)
    take_any_sound_for_speech(monkeypatch)
    samples = np.zeros(200 * RATE)
    for second in (5, 100, 190):
        samples[second * RATE : (second + 2) * RATE] = np.tile(chirps(), 4)
    soundfile.write(tmp_path / "long.wav", samples, RATE)
    hits = hits_of(tmp_path / "long.wav")
    assert len(sizes) > 1 and max(sizes) < 6
    assert all(any(hit.start < n + 2 and n < hit.end for hit in hits) for n in (5, 100, 190))


def test_the_default_index_is_private_and_outside_the_archive(archive, cache):
    before = sorted(archive.rglob("*"))
    index, other = (
        SearchIndex(SAMPLES / name, archive) for name in (CHECKPOINT, "format-1/single")
    )
    index.update()
    assert sorted(archive.rglob("*")) == before and index.path != other.path
    assert index.path.parent == cache / "combo" / "search"
    assert index.path.parent.stat().st_mode & 0o077 == 0


def test_the_index_of_something_else_is_refused_and_stays_as_it_is(archive, tmp_path):
    path = tmp_path / "my.index"
    hits, stored = hits_of(archive, path), path.read_bytes()
    with pytest.raises(ComboError, match="index of another checkpoint"):
        hits_of(archive, path, SAMPLES / "format-1" / "single")
    with pytest.raises(ComboError, match="made with channel=null"):
        hits_of(archive, path, channel=0)
    with pytest.raises(ComboError, match=r"is the index of .*archive, and has recordings that"):
        hits_of(archive / "sound-0.wav", path)
    moved = archive.rename(tmp_path / "moved")
    with pytest.raises(ComboError, match="no such file or folder"):
        hits_of(archive, path)
    archive.mkdir()  # as the folder of a disk that is not mounted
    with pytest.raises(ComboError, match="holds no audio"):
        hits_of(archive, path)
    assert path.read_bytes() == stored
    assert hits_of(archive, path, update=False) == hits == hits_of(moved, path)
    (moved / "sound-0.wav").unlink()  # The index now belongs to the folder that was moved.
    assert recordings_in(hits_of(moved, path)) == {"sound-1", "sound-2"}


def test_a_recogniser_that_has_changed_adds_nothing_to_its_earlier_index(archive):
    system = combo.load(CHECKPOINT)
    index = SearchIndex(system, archive)
    system.weights = Weights(3.0)
    with pytest.raises(ComboError, match="checkpoint has changed"):
        index.update()
    assert SearchIndex(system, archive).path != index.path


def test_a_file_that_is_no_index_is_never_replaced(archive, tmp_path):
    (tmp_path / "notes.txt").write_text("my notes " * 100)
    execute(tmp_path / "my.db", "CREATE TABLE facts (name, value)")
    for path in (tmp_path / "notes.txt", tmp_path / "my.db"):
        stored = path.read_bytes()
        with pytest.raises(ComboError, match="is no index of combo search"):
            hits_of(archive, path)
        assert path.read_bytes() == stored


def test_the_sample_of_format_1_gives_its_hits_with_no_model(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "load", None)
    folder = SAMPLES / "search-1"
    index = SearchIndex(CHECKPOINT, folder / "archive", folder / "chirps.index", update=False)
    found = [(*hit[:4], round(hit.score, 3)) for hit in index.search(["ab", "ab a:"], 0.01)]
    assert found == [("ab a:", "chirps", 0.0, 0.48, 0.786), ("ab", "chirps", 0.0, 0.24, 0.476)]


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 2", "index of format 2"),
        ("UPDATE entries SET arcs = substr(arcs, 1, 12)", "is damaged"),
        ("UPDATE entries SET states = substr(states, 1, 24)", "is damaged"),
        ("UPDATE entries SET states = substr(states, 1, 5)", "is damaged"),
    ],
)
def test_a_later_or_damaged_index_is_refused(tmp_path, statement, message):
    path = shutil.copy(SAMPLES / "search-1" / "chirps.index", tmp_path)
    execute(path, statement)
    with pytest.raises(ComboError, match=message):
        hits_of(tmp_path / "archive", path, update=False)


@pytest.mark.parametrize(
    "call",
    [
        lambda archive: SearchIndex(None, archive),
        lambda archive: SearchIndex(CHECKPOINT, [archive]),
        lambda archive: SearchIndex(CHECKPOINT, archive, channel=-1),
        lambda archive: SearchIndex(CHECKPOINT, archive, scoring={}),
        lambda archive: SearchIndex(CHECKPOINT, archive).search("ab", threshold=50),
        lambda archive: SearchIndex(CHECKPOINT, archive).evaluate({}),
    ],
)
def test_a_wrong_argument_says_what_is_wanted(archive, call):
    with pytest.raises(ComboError, match="must be"):
        call(archive)


def test_a_search_of_an_index_that_is_up_to_date_imports_no_torch(archive):
    hits = hits_of(archive)
    code = (
        "import sys, combo, combo.cli.search\n"
        f"print(len(combo.SearchIndex(*sys.argv[1:]).search({STEMS}, 0)), 'torch' in sys.modules)"
    )
    command = [sys.executable, "-c", code, CHECKPOINT, archive]
    done = subprocess.run(command, capture_output=True, text=True, cwd=SAMPLES.parent.parent)
    assert done.stdout.split() == [str(len(hits)), "False"], done.stderr
