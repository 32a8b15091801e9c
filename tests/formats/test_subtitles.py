import pysubs2
import pytest

from combo.common.errors import ComboError

BOTH = [(0.25, 1.8, "one two"), (2.1, 4, "three")]
SRT = "1\n00:00:00,250 --> 00:00:01,800\none\ntwo\n\n2\n00:00:02,100 --> 00:00:04,000\nthree\n"
VTT = """WEBVTT - a talk
Kind: captions

STYLE
::cue { color: red }

NOTE not
said

first cue
00:00.250 --> 00:01.800 align:start position:0%
<v.loud Ana María><i>one</i> <00:01.000><c.x>two</c></v>

NOTE nor this

2
00:00:02.100 --> 00:00:04.000
<v Bob>three
"""


def subtitles(*texts):
    """Return cues that each last a second, and follow one another."""
    return "\n\n".join(f"00:0{n}.000 --> 00:0{n + 1}.000\n{text}" for n, text in enumerate(texts))


@pytest.mark.parametrize("form", ["srt", "vtt", "ass"])
def test_subtitles_give_what_pysubs2_wrote(read_transcript, form):
    subtitles = pysubs2.SSAFile()
    for start, end, text in [(250, 1800, r"{\i1}one{\i0} two"), (2100, 4000, "1984")]:
        subtitles.append(pysubs2.SSAEvent(start, end, text))
    expected = [(0.25, 1.8, "one two", None), (2.1, 4, "1984", None)]
    assert read_transcript(f".{form}", subtitles.to_string(form)) == expected


def test_webvtt_s_voices_are_speakers_and_its_notes_are_not_speech(read_transcript):
    assert read_transcript(".vtt", VTT) == [(*BOTH[0], "Ana María"), (*BOTH[1], "Bob")]


def test_markup_goes_but_a_transcriber_s_note_stays(read_transcript):
    text = r'{\an8}- <font color="red">R&amp;B</font> <cough> a&notb'
    assert read_transcript(".srt", SRT.replace("three", text))[1][2] == "R&B <cough> a&notb"


def test_a_line_of_scrolling_captions_is_said_once(read_transcript):
    texts = ["a b", "a b\nc d", "c d\ne f"]
    cues = (f"00:0{n}.000 --> 00:0{n + 1}.000\n{text}" for n, text in enumerate(texts))
    assert [
        utterance.text for utterance in read_transcript(".vtt", "\n\n".join(["WEBVTT", *cues]))
    ] == [
        "a b",
        "c d",
        "e f",
    ]


def test_times_that_cannot_be_read_are_refused_with_their_line(read_transcript):
    with pytest.raises(ComboError, match=r"r1\.srt:7: cannot read the times"):
        read_transcript(".srt", SRT.replace("00:00:04,000", "later"))


@pytest.mark.parametrize(
    ("texts", "speakers"),
    [
        (["Ana Ruiz: a", "Tom Berg: b", "Ana Ruiz: c"], ["Ana Ruiz", "Tom Berg", "Ana Ruiz"]),
        (["[SPEAKER_00]: a", "[SPEAKER_01]: b", "c"], ["SPEAKER_00", "SPEAKER_01", "SPEAKER_01"]),
        (["<b>Ana:</b> a", "b", "- Tom:\nc"], ["Ana", "Ana", "Tom"]),
        (["a", ">> ANA: b", "c"], [None, "ANA", None]),
        (["ana: a", "ana: b", "ana: c"], ["ana"] * 3),
    ],
)
def test_a_name_before_a_subtitle_is_its_speaker(read_transcript, texts, speakers):
    utterances = [
        (utterance.text, utterance.speaker)
        for utterance in read_transcript(".vtt", subtitles(*texts))
    ]
    assert utterances == list(zip("abc", speakers, strict=True))


@pytest.mark.parametrize(
    "texts", [["She said: go", "and left", "at 10:30"], ["Ta: pa", "Ka: mi:na", "sa"]]
)
def test_a_colon_in_speech_names_no_speaker(read_transcript, texts):
    assert [
        (utterance.text, utterance.speaker)
        for utterance in read_transcript(".srt", subtitles(*texts))
    ] == [(t, None) for t in texts]


def test_a_sentence_whose_words_are_highlighted_in_turn_is_said_once(read_transcript):
    texts = ["<u>one</u> two", "one two", "one <u>two</u>", "<u>so</u> on", "so <u>on</u>"]
    assert read_transcript(".srt", subtitles(*texts)) == [
        (0, 3, "one two", None),
        (3, 5, "so on", None),
    ]
    assert len(read_transcript(".srt", subtitles("no", "no"))) == 2
