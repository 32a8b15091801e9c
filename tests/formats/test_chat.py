import pytest

from combo.common.errors import ComboError


@pytest.fixture
def read(files):
    files.recordings("r1.wav")

    def read(*lines, name="r1", **settings):
        head = ["@UTF8", "@Begin", "@Participants:\tCHI Child, MOT Mother", "@Media:\tr1, audio"]
        files.write(f"{name}.cha", "\n".join([*head, *lines, "@End"]).replace("•", "\x15"))
        return files.said(**settings)

    return read


@pytest.mark.parametrize("how", [{}, {"name": "session"}, {"transcript_suffix": ".cha"}])
def test_main_lines_are_utterances_with_their_times_and_speakers(read, how):
    lines = [
        "*MOT:\tone\n\ttwo . •500_2000•",
        "%mor:\tnum|one\n\tnum|two .",
        "*CHI:\tso ? •2200_4000•",
    ]
    assert read(*lines, **how) == [(0.5, 2, "one two", "MOT"), (2.2, 4, "so", "CHI")]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("<one two> [/] one two &-um +...", "one two one two um"),
        ("he goed [: went] [*] (be)cause (.) 0is dog@c !", "he goed cause dog"),
        ("+< ice+cream [>] xxx &=laughs [=! softly] . [+ bch]", "ice cream [xxx] [laughs]"),
        ("no:: ba^nana ⌈ yes ⌉ ↗", "no banana yes"),
    ],
)
def test_codes_give_way_to_what_is_heard(read, line, said):
    assert read(f"*CHI:\t{line} •0_2000•")[0][2] == said


def test_a_line_without_times_is_listed_and_not_read(read, caplog):
    assert len(read("*MOT:\tone . •500_2000•", "*CHI:\ttwo .")) == 1
    assert "lines with no times, which are not read (1): 6" in caplog.text


def test_a_file_without_times_is_one_utterance(read):
    assert read("*MOT:\tone .", "*CHI:\ttwo .") == [(0, None, "one\ntwo", None)]


def test_a_file_without_speech_is_refused(read):
    with pytest.raises(ComboError, match=r"r1\.cha: has no line of speech"):
        read()
