import pytest
import soundfile

from combo.audio.samples import speaker_of
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from tests.annotation_files import eaf, textgrid

SAID, STALE = [(0, 2, "ari mashi")], [(0, 1, "mana"), (1, 2, "wasi")]


@pytest.fixture
def read(tmp_path, random):
    """Return a function that writes files beside recordings, and reads the folder as a corpus."""

    def read(files, **keys):
        for name, text in files.items():
            (tmp_path / name).write_text(text)
            samples = random.normal(0, 0.1, 3 * 8000)
            soundfile.write((tmp_path / name).with_suffix(".wav"), samples, 8000)
        cuts = load_split(CorpusConfig("folder", str(tmp_path), **keys), "all", [])
        return [(cut.supervisions[0].text, speaker_of(cut)) for cut in cuts]

    return read


@pytest.mark.parametrize(
    "names",
    [
        ["utterances", "words", "phones"],
        ["Ana", "Ana - words", "Ana - phones", "Ana - doubtful"],
        ["Rosa", "speaker 1 - words", "speaker 1 - doubtful"],  # The first has been renamed.
        ["Kichwa", "Kichwa: words", "Kichwa: words (2)", "Kichwa: doubtful"],
        ["Kichwa", "hits", "hits (2)", "hits - words"],
    ],
)
@pytest.mark.parametrize("keys", [{}, {"tiers": "*"}])
def test_added_tiers_are_not_read_though_they_say_something_else(read, names, keys):
    tiers = {names[0]: SAID} | dict.fromkeys(names[1:], STALE)
    found = read({"a.TextGrid": textgrid(tiers), "b.eaf": eaf(*tiers.items())}, **keys)
    assert [text for text, _ in found] == ["ari mashi"] * 2


def test_the_words_of_a_speaker_whose_phrases_were_deleted_are_not_read(read):
    tiers = {"Ana": SAID, "Ana - words": STALE, "Bo": [], "Bo - words": STALE, "Bo - doubtful": []}
    assert read({"a.TextGrid": textgrid(tiers)}) == [("ari mashi", "Ana")]


def test_an_aligners_words_are_read_if_they_are_all_there_is_or_are_asked_for(read):
    words = {"Ana - words": STALE, "Ana - phones": STALE}
    assert read({"a.TextGrid": textgrid(words)}) == [("mana wasi", "Ana")]
    found = read({"a.TextGrid": textgrid({"Ana": SAID} | words)}, tiers="Ana - words")
    assert found == [("mana wasi", "Ana")]


def test_numbered_speakers_of_two_drafts_are_two_people_until_they_are_named(read):
    def draft(name):
        below = {"TIER_ID": "speaker 1 - doubtful", "PARENT_REF": name}
        return eaf(({"TIER_ID": name, "PARTICIPANT": "speaker 1"}, SAID), (below, []))

    files = {"a.eaf": draft("speaker 1"), "b.eaf": draft("speaker 1"), "c.eaf": draft("Rosa")}
    first, second, third = (speaker for _, speaker in read(files))
    assert first != second and third == "Rosa"
