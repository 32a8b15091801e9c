import pytest

from combo.common.errors import ComboError

BOTH = [(0.25, 1.8, "one two"), (2.1, 4, "three")]
SRT = "1\n00:00:00,250 --> 00:00:01,800\none\ntwo\n\n2\n00:00:02,100 --> 00:00:04,000\nthree\n"
CLOCKS = "00:00:00.250\t0.25\t250\t00:00:01.800\t1.8\t1800\t00:00:01.550\t1.55\t1550"
LATER = "00:00:02.100\t2.1\t2100\t00:00:04.000\t4.0\t4000\t00:00:01.900\t1.9\t1900"


@pytest.mark.parametrize(
    ("suffix", "content", "speaker"),
    [
        (".txt", "speech\tS1\t0.25\t1.80\tone two\nspeech\tS1\t2.10\t4.00\tthree", "S1"),
        (".txt", "default\t\t250\t1800\t1550\tone two\ndefault\t\t2100\t4000\t1900\tthree", None),
        (".txt", f'"#file:///r1.eaf"\ntx\tS1\t{CLOCKS}\tone two\ntx\tS1\t{LATER}\tthree', "S1"),
        (".txt", "tx\t7\t0.25\t1.8\tone two\ntx\t7\t2.1\t4.0\tthree\nft\t7\t2.1\t4.0\ttres", "7"),
        (".txt", "Begin Time - msec\tEnd Time - msec\ttx\tft\n250\t1800\tone two\tuno dos\n"
                 "2100\t4000\tthree\ttres", None),
        (".txt", "tmin\ttier\ttext\ttmax\n0.25\tS1\tone two\t1.8\n2.1\tS1\tthree\t4", "S1"),
        (".txt", "0,250000\t1,800000\tone two\n\\\t100.0\t900.0\n2,100000\t4,000000\tthree", None),
        (".txt", '"tx";"S1";"0.25";"1.8";"one two"\n"tx";"S1";"2.1";"4.0";"three"', "S1"),
        (".TXT", "2000 14400 one two\n16800 32000 three", None),
        (".lab", "2500000 18000000 one two\n21000000 40000000 three", None),
        (".txt", SRT, None),
        (".txt", "[00:00.250 --> 00:01.800]  one two\n[00:02.100 --> 00:04.000]  three", None),
        (".sbv", "0:00:00.250,0:00:01.800\none two\n\n0:00:02.100,0:00:04.000\nthree", None),
        (".tsv", "start\tend\ttext\n250\t1800\tone two\n2100\t4000\tthree", None),
        (".csv", "0.25,1.8,one two\n2.1,4,three", None),
        (".stm", ";; x\nr1 1 S1 0.25 1.8 <o,f0,male> one two\nr1 1 S1 2.1 4 three\n"
                 "r1 1 gap 4 5 <o,,> ignore_time_segment_in_scoring", "S1"),
        (".json", '{"text": "all", "segments": [{"start": 0.25, "end": 1.8, "text": "one two"},'
                  '{"start": 2.1, "end": 4, "text": "three"}]}', None),
    ],
)  # fmt: skip
def test_timed_text_gives_segments_and_no_times_as_words(read_transcript, suffix, content, speaker):
    assert read_transcript(suffix, content) == [(*span, speaker) for span in BOTH]


def test_htk_s_labels_are_joined_into_phrases_without_their_silence(read_transcript):
    labels = "0 2500000 sil\n2500000 9000000 one"
    assert read_transcript(".lab", labels) == [(0.25, 0.9, "one", None)]
    labels += "\n9000000 9500000 sp\n9500000 12000000 two -812.5\n30000000 33000000 three"
    assert read_transcript(".lab", labels) == [
        (0.25, 1.2, "one two", None),
        (3, 3.3, "three", None),
    ]


def test_timit_s_one_line_counts_samples(read_transcript):
    assert read_transcript(".txt", "0 46797 She had your suit.") == [
        (0, 5.849625, "She had your suit.", None)
    ]


@pytest.mark.parametrize(
    "text",
    [
        "1 2 3 go",
        "10 20 30",
        "1990 2000 were good",
        "2.5 3 litres",
        "1 2\n3 4",
    ],
)
def test_numbers_that_are_spoken_are_not_times(read_transcript, text):
    assert read_transcript(".txt", text) == [(0, None, text, None)]


def test_a_line_without_times_among_timed_ones_is_refused(read_transcript):
    with pytest.raises(ComboError, match=r"r1\.txt:3: expected a start"):
        read_transcript(".txt", "0.2\t1.0\tone\n1.5\t2.0\ttwo\nthree")
    with pytest.raises(ComboError, match=r"r1\.txt:1: expected a start"):
        read_transcript(".txt", "tx\tn/a\t1.0\tone\ntx\t1.5\t2.0\ttwo")


def test_elan_s_export_of_several_files_names_each_one_s_recording(files):
    files.recordings("r1.wav", "r2.wav")
    files.write("export.txt", "tx\tS1\t0.2\t1.0\tone\tr1.eaf\ntx\tS2\t0.2\t1.0\ttwo\tr2.eaf")
    assert {utterance.id: utterance.text for utterance in files.listed()} == {
        "r1-001": "one",
        "r2-001": "two",
    }


def test_a_long_untimed_transcript_is_one_utterance_with_its_lines(read_transcript):
    lines = [f"Sentence {number}, of many." for number in range(3000)]
    assert read_transcript(".txt", "\r\n\r\n".join(lines)) == [(0, None, "\n".join(lines), None)]


def test_elan_s_export_may_keep_the_name_of_its_file(read_transcript):
    content = "tx\tAna\t0.25\t1.8\t1.55\tone two\ntx\tAna\t2.1\t4.0\t1.9\tthree"
    assert read_transcript(".eaf.tsv", content) == [(*span, "Ana") for span in BOTH]


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        (".txt", "0.25\t1.8\tshuk ishkay\tone two\n2.1\t4.0\tkimsa\tthree"),
        (".csv", "tx,0.2,1.8,a b\ntx,2.1,4.0,c d\nft,0.2,1.8,e f\nft,2.1,4.0,g h"),
    ],
)
def test_a_translation_in_timed_text_needs_a_choice(read_transcript, suffix, content):
    with pytest.raises(ComboError, match=rf"r1\{suffix}: .*corpus\.(tiers|columns)"):
        read_transcript(suffix, content)


def test_a_quoted_tab_in_elan_s_export_is_text_and_keeps_the_speakers(read_transcript):
    content = 'tx\tAna\t0.25\t1.8\t"one\ttwo"\ntx\tBob\t2.1\t4.0\tthree'
    assert read_transcript(".eaf.tsv", content) == [
        (0.25, 1.8, "one\ttwo", "Ana"),
        (*BOTH[1], "Bob"),
    ]


def test_a_spreadsheet_s_error_in_timed_text_is_no_comment(read_transcript):
    with pytest.raises(ComboError, match=r"r1\.txt:2: expected a start"):
        read_transcript(".txt", "0.2\t1.0\tone\n#N/A\t2.0\ttwo\n2.5\t3.0\tthree")
