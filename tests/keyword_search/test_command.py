"""``combo search`` and its page, on the demo's speech."""

import json
import shutil

import pympi
import pytest

import combo
from combo import ComboError
from combo.config.keyword_search import KeywordSearchConfig
from tests.test_docs import run_page


@pytest.fixture(scope="module")
def spoken(demo_run, demo_root, combo_command, tmp_path_factory):
    """Return a folder with some clips in ``archive``, their ``words.ctm``, and their ``terms``."""
    folder = tmp_path_factory.mktemp("search")
    clips = shutil.copytree(demo_root / "test" / "m5", folder / "corpus" / "test")
    for path in sorted(clips.glob("*.wav"))[6:]:
        path.unlink()
        path.with_suffix(".txt").unlink()
    corpus = ["corpus=folder", f"corpus.root={clips.parent}", "times=recording"]
    combo_command("align", f"checkpoint={demo_run}", *corpus, f"out={folder}")
    (folder / "test.words.ctm").rename(folder / "words.ctm")
    clips.rename(folder / "archive")
    words = sorted({line[4] for line in said(folder)}, key=lambda word: (-len(word), word))
    (folder / "terms.txt").write_text("\n".join(words[:4]))
    return folder


def said(folder):
    return [line.split() for line in (folder / "words.ctm").read_text().splitlines()]


@pytest.fixture
def search(combo_command, demo_run, spoken):
    def run(*settings, audio=spoken / "archive", index=spoken / "my.index", fails=False):
        paths = [f"checkpoint={demo_run}", f"audio={audio}", f"index={index}"]
        return combo_command("search", *paths, *settings, fails=fails)

    return run


def test_the_hits_are_where_the_words_are_said_and_python_gives_the_same(search, spoken, demo_run):
    terms = spoken / "terms.txt"
    hits = json.loads(search(f"terms={terms}", "format=json").stdout)
    expected = [line for line in said(spoken) if line[4] in terms.read_text().split()]
    assert len(hits) == len(expected) >= 4
    for recording, _, start, _, word, *_ in expected:
        places = [hit for hit in hits if (hit["term"], hit["recording"]) == (word, recording)]
        assert min(abs(hit["start"] - float(start)) for hit in places) < 0.2
    assert [hit["score"] for hit in hits] == sorted((hit["score"] for hit in hits), reverse=True)
    index = combo.SearchIndex(demo_run, spoken / "archive", spoken / "my.index")
    assert hits == [pytest.approx(hit._asdict(), abs=1e-6) for hit in index.search(terms)]


def test_a_system_of_whole_words_finds_a_word_that_it_lacks(spoken, demo_run):
    index = combo.SearchIndex(demo_run, spoken / "archive", spoken / "my.index")
    first, second = said(spoken)[:2]
    (hit, *_) = index.search(first[4] + second[4])
    assert hit.term not in combo.load(demo_run).vocabulary.words
    assert hit.recording == first[0] and hit.start == pytest.approx(float(first[2]), abs=0.2)
    assert hit.end == pytest.approx(float(second[2]) + float(second[3]), abs=0.2)


def test_elan_gets_a_tier_of_hits_and_a_corrected_file_stays(search, spoken, demo_run, tmp_path):
    settings = [f"terms={spoken / 'terms.txt'}", "format=eaf", f"out={tmp_path}"]
    search(*settings)
    index = combo.SearchIndex(demo_run, spoken / "archive", spoken / "my.index")
    hit, *_ = index.search(spoken / "terms.txt")
    path = tmp_path / f"{hit.recording}.eaf"
    document = pympi.Elan.Eaf(str(path))
    label = (round(1000 * hit.start), round(1000 * hit.end), f"{hit.term} ({hit.score:.2f})")
    assert label in document.get_annotation_data_for_tier("hits")
    assert not [name for name in document.get_tier_names() if "words" in name]
    assert document.media_descriptors[0]["MEDIA_URL"].endswith(f"archive/{hit.recording}.wav")
    path.write_text("my corrections")
    assert "has been changed" in search(*settings, fails=True).stderr
    assert path.read_text() == "my corrections"


def test_a_bad_file_fails_the_command_after_the_table_of_the_others(search, spoken, tmp_path):
    audio = shutil.copytree(spoken / "archive", tmp_path / "archive")
    (audio / "broken.wav").write_text("no audio")
    terms = f"terms={spoken / 'terms.txt'}"
    done = search(terms, audio=audio, index=tmp_path / "my.index", fails=True)
    header, *rows = done.stdout.splitlines()
    assert header.split() == ["term", "recording", "start", "end", "score"] and len(rows) >= 4
    assert "broken.wav" in done.stderr.splitlines()[-1]


def test_the_settings_that_tuning_prints_give_the_value_that_it_prints(search, spoken):
    reference = [f"reference={spoken / 'words.ctm'}", "min_letters=4"]
    lines = search(*reference, "tune=true").stdout.splitlines()
    result = json.loads(search(*reference, *lines[-1].split(), "format=json").stdout)
    assert lines[1].split()[:2] == ["all", f"{result['all']['value']:.3f}"]
    assert result["all"]["found"] > 0.8 * result["all"]["said"]
    assert result["scoring"]["bias"] != KeywordSearchConfig(terms="x").scoring.bias


def test_a_reference_of_other_recordings_is_refused(spoken, demo_run, tmp_path):
    (tmp_path / "words.ctm").write_text("talk-001 1 0.0 0.5 wasi\n")
    index = combo.SearchIndex(demo_run, spoken / "archive", spoken / "my.index")
    with pytest.raises(ComboError, match=r"no recording named talk-001.*times=recording"):
        index.evaluate(tmp_path / "words.ctm")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"terms": "x", "format": "eaf"},
        {"terms": "x", "out": "hits"},
        {"terms": "x", "tune": True},
        {"terms": "x", "min_letters": 3},
        {"reference": "x", "tune": True, "threshold": 0.5},
        {"reference": "x", "format": "eaf", "out": "hits"},
    ],
)
def test_settings_that_would_be_ignored_are_refused(settings):
    with pytest.raises(ComboError):
        KeywordSearchConfig(**settings)


def test_the_page_searches_and_tunes(spoken, demo_run, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    for name in ("archive", "transcribed"):
        (tmp_path / name).symlink_to(spoken / "archive")
    terms = (spoken / "terms.txt").read_text().split()
    run_page(
        "search.md", {"checkpoint": demo_run, "terms": terms, "reference": spoken / "words.ctm"}
    )
    assert capsys.readouterr().out.split()[0] in terms
