import pytest

from combo.common.errors import ComboError
from tests.annotation_files import eaf, textgrid

KICHWA = [(0, 2, "shuk ishkay"), (3, 5, "kimsa chusku")]
SPANISH = [(0, 2, "uno dos"), (3, 5, "tres cuatro")]
WORDS = [(0, 1, "shuk"), (1, 2, "ishkay"), (2, 3, ""), (3, 4, "kimsa"), (4, 5, "chusku")]
PHONES = [(0, 0.5, "SH"), (0.5, 2, "UW"), (2, 3, "sil"), (3, 5, "K")]


@pytest.fixture
def read(files):
    files.recordings("r1.wav")

    def read(tiers, /, **settings):
        files.write("r1.TextGrid", textgrid(tiers))
        return files.said(**settings)

    return read


def spans(said):
    return [utterance[:3] for utterance in said]


@pytest.mark.parametrize(
    ("transcript", "other"),
    [
        ("tx@A", "ft@A"),
        ("Transcription", "Free Translation"),
        ("A_phrase-txt-qvi", "A_phrase-gls-es"),
        ("Kichwa", "Traducción"),
        ("orthography", "Spanish"),
        ("speech", "english"),
        ("default", "notes"),
    ],
)
def test_a_translation_is_told_by_its_name_and_listed(read, caplog, transcript, other):
    assert spans(read({other: SPANISH, transcript: KICHWA})) == KICHWA
    assert f'{other} ("uno dos | tres cuatro")' in caplog.text


@pytest.mark.parametrize(
    "names", [("Kichwa", "Spanish"), ("A", "B"), ("text", "runa"), ("tx1", "tx2")]
)
def test_unclear_tiers_are_listed_with_samples_until_one_is_named(read, names):
    tiers = dict(zip(names, (KICHWA, SPANISH), strict=True))
    with pytest.raises(
        ComboError, match=rf"(?s)unclear.*corpus\.tiers.*{names[0]} ..shuk.*uno dos"
    ):
        read(tiers)
    assert read(tiers, tiers=names[0].upper()) == [(*span, None) for span in KICHWA]


@pytest.mark.parametrize(
    "tiers",
    [
        {"words": WORDS, "phones": PHONES},
        {"phones": PHONES, "words": WORDS, "utterances": KICHWA},
        {"fine": WORDS, "coarse": KICHWA},
        {"one": KICHWA, "copy": KICHWA},
        {"ORT-MAU": WORDS, "KAN-MAU": WORDS, "MAU": PHONES},
    ],
)
def test_speech_that_several_tiers_annotate_is_used_once(read, tiers):
    assert spans(read(tiers)) == KICHWA
    assert spans(read(tiers, tiers=list(tiers))) == KICHWA


@pytest.mark.parametrize("form", ["{}", "tx@{}", "{} - words", "{} transcript"])
def test_each_speaker_s_tier_is_read_even_where_they_overlap(read, form):
    tiers = {form.format("Ana"): [(0, 2, "a b")], form.format("MB"): [(1.5, 3, "c d")]}
    assert read(tiers) == [(0, 2, "a b", "Ana"), (1.5, 3, "c d", "MB")]


def test_a_participant_who_only_interjects_is_no_translation(files):
    files.recordings("r1.wav")
    ana = ({"TIER_ID": "one", "PARTICIPANT": "Ana"}, [(0, 5, "a long story")])
    files.write("r1.eaf", eaf(ana, ({"TIER_ID": "two", "PARTICIPANT": "Bob"}, [(1, 2, "mhm")])))
    assert [utterance.speaker for utterance in files.said()] == ["Ana", "Bob"]


def test_a_pattern_chooses_the_tiers_of_all_speakers(read):
    tiers = {"k@Ana": KICHWA[:1], "s@Ana": SPANISH[:1], "k@Bob": KICHWA[1:], "s@Bob": SPANISH[1:]}
    for choice in ("k@*", "k", "k@Ana,k@Bob", ["k@Ana", "k@Bob"]):
        assert read(tiers, tiers=choice) == [(*KICHWA[0], "Ana"), (*KICHWA[1], "Bob")]


@pytest.mark.parametrize(("tiers", "cause"), [("txt", "no tier matches"), (None, "no tier looks")])
def test_the_tiers_are_shown_when_none_can_be_read(read, tiers, cause):
    with pytest.raises(ComboError, match=rf'(?s){cause}.*gloss \("uno dos'):
        read({"gloss": SPANISH}, tiers=tiers)


def test_speech_that_several_files_annotate_is_used_once(files, read, caplog):
    files.write("r1.txt", "shuk ishkay kimsa chusku")
    files.write("r1.es.srt", "00:00,000 --> 00:02,000\nuno dos")
    files.write(
        "copies/r1.vtt", "00:00.100 --> 00:02.000\nshuk ishkay\n\n00:05.000 --> 00:06.000\npichka"
    )
    assert spans(read({"S1": KICHWA})) == [*KICHWA, (5, 6, "pichka")]
    assert "another file annotates the same speech (2)" in caplog.text


def test_each_participant_may_have_a_file(files):
    files.recordings("r1.wav")
    for name, start in (("Ana", 0), ("Bob", 1)):
        tier = ({"TIER_ID": "tx", "PARTICIPANT": name}, [(start, 3, f"I am {name}")])
        files.write(f"{name}.eaf", eaf(tier, media=[{"MEDIA_URL": "r1.wav"}]))
    assert files.said() == [(0, 3, "I am Ana", "Ana"), (1, 3, "I am Bob", "Bob")]


def test_subtitles_in_two_languages_need_a_choice(files):
    files.recordings("r1.wav")
    for language, text in (("qu", "shuk"), ("es", "uno")):
        files.write(f"r1.{language}.srt", f"1\n00:00:00,000 --> 00:00:02,000\n{text}")
    with pytest.raises(ComboError, match=r"disagrees.*transcript_suffix"):
        files.listed()
    assert files.said(transcript_suffix=".qu.srt") == [(0, 2, "shuk", None)]


def test_a_plain_transcript_is_preferred_to_labels_of_its_phones(files):
    files.spoken("r1", "she")
    files.write("r1.lab", "0 2000000 SH\n2000000 4000000 IY")
    assert files.said() == [(0, None, "she", None)]


def test_a_tier_name_that_all_recordings_share_is_no_speaker(files):
    for number in range(4):
        files.recordings(f"r{number}.wav")
        files.write(f"r{number}.TextGrid", textgrid({"Kichwa": KICHWA}))
    assert {utterance.speaker for utterance in files.listed()} == {None}


def test_settings_for_files_that_the_corpus_lacks_get_a_warning(small, caplog):
    small.listed("test", tiers="tx", columns={"text": 2})
    assert "corpus.tiers has no effect" in caplog.text
    assert "corpus.columns has no effect" in caplog.text


def test_a_copy_is_known_by_its_words_though_it_names_the_speaker_otherwise(files, read):
    shifted = [(start + 0.3, end - 0.2, text) for start, end, text in KICHWA]
    files.write("r1.eaf", eaf(({"TIER_ID": "tx", "PARTICIPANT": "Ana"}, shifted)))
    assert [utterance.speaker for utterance in read({"S1": KICHWA})] == ["Ana", "Ana"]


def test_a_listener_who_only_says_mhm_is_a_speaker(read):
    ana, tom = [(0.2, 2.8, "one two"), (3, 5.8, "three")], [(1, 1.4, "mhm"), (4, 4.4, "yes")]
    assert [utterance.speaker for utterance in read({"Ana": ana, "Tom": tom})] == [
        "Ana",
        "Tom",
        "Ana",
        "Tom",
    ]


@pytest.mark.parametrize("other", ["English", "Suomi", "text"])
@pytest.mark.parametrize("empty", [[("tx", [])], []], ids=["empty", "absent"])
def test_a_translation_is_not_read_in_a_file_that_has_no_transcript(files, other, empty):
    files.recordings("a.wav", "b.wav")
    files.write("a.eaf", eaf(("tx", KICHWA[:1]), (other, SPANISH[:1])))
    files.write("b.eaf", eaf(*empty, (other, SPANISH[1:])))
    assert [utterance.text for utterance in files.listed()] == ["shuk ishkay", None]


def test_an_empty_transcript_is_not_replaced_by_the_only_tier_with_text(read):
    with pytest.raises(ComboError, match=r"corpus\.tiers"):
        read({"tx": [], "Suomi": SPANISH})


@pytest.mark.parametrize("names", [("tx", "Suomi"), ("Kichwa", "Spanish")])
def test_files_whose_tiers_have_other_names_need_a_choice(files, names):
    files.recordings("a.wav", "b.wav")
    files.write("a.eaf", eaf((names[0], KICHWA)))
    files.write("b.eaf", eaf((names[1], SPANISH)))
    with pytest.raises(ComboError, match=r"(?s)b\.eaf: .*unclear.*uno dos.*shuk"):
        files.listed()
    assert len(files.listed(tiers=list(names))) == 4


def test_a_tier_named_for_a_wider_language_is_read_if_it_is_the_only_one(read):
    assert spans(read({"Spanish": SPANISH, "default": [], "notes": KICHWA})) == SPANISH


@pytest.mark.parametrize("names", [("tx", "Suomi"), ("tx", "English"), ("Kichwa", "Spanish")])
def test_a_translation_is_not_read_in_a_split_that_has_no_transcript(files, names):
    files.recordings("train/a.wav", "test/a.wav")
    files.write("train/a.eaf", eaf((names[0], KICHWA)))
    files.write("test/a.eaf", eaf((names[1], SPANISH)))
    with pytest.raises(ComboError, match=r"(?s)test/a\.eaf: .*corpus\.tiers.*uno dos"):
        files.listed("test")
    assert len(files.listed("test", tiers=list(names))) == 2


def test_splits_may_have_tiers_that_are_named_for_other_people(files):
    files.recordings("train/a.wav", "test/b.wav")
    files.write("train/a.eaf", eaf(("Ana", KICHWA)))
    files.write("test/b.eaf", eaf(("Tom", KICHWA)))
    assert [utterance.text for utterance in files.listed("test")] == [text for *_, text in KICHWA]


def test_a_name_in_full_width_letters_means_the_same(read):
    full_width = "\uff54\uff58"  # tx
    assert spans(read({"English": SPANISH, full_width: KICHWA})) == KICHWA


def test_a_tier_that_numbers_the_utterances_is_no_transcript(read):
    numbers = [(0, 2, "story_01"), (3, 5, "story_02")]
    assert spans(read({"number": numbers, "Kichwa": KICHWA})) == KICHWA


def test_a_translation_does_not_replace_words_that_look_like_numbering(read):
    with pytest.raises(ComboError, match=r"unclear.*corpus\.tiers"):
        read({"Hmong": [(0, 2, "ma1"), (3, 5, "pa3")], "Spanish": SPANISH})


def test_sentences_that_differ_from_the_timed_words_need_a_choice(read):
    with pytest.raises(ComboError, match=r"unclear.*corpus\.tiers"):
        read({"text": SPANISH, "words": WORDS})
