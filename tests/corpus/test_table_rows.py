import json

import pytest

from combo.common.errors import ComboError


@pytest.mark.parametrize(
    "content",
    [
        "file,start,end,text\nu1.wav,0.5,2,a b\nu1.wav,2,3.25,c d",
        "file;Start (s);End (s);text\nu1.wav;0,5;2;a b\n;2;3,25;c d",
        "file,start_ms,end_ms,text\nu1.wav,500,2000,a b\nu1.wav,2000,3250,c d",
        "file,start,stop,text\nu1.wav,4000,16000,a b\nu1.wav,16000,26000,c d",
        "file,start,end,text\nu1.wav,500.0,2000.0,a b\nu1.wav,2000.0,3.25E+03,c d",
        "file,offset,duration,text\nu1.wav,2,1.25,c d\nu1.wav,0.5,1.5,a b",
        "u1.wav,0:00.5,0:02,a b\nu1.wav,0:02,00:00:03.250,c d",
    ],
)
def test_times_give_segments_in_any_unit(read_table, content):
    utterances = [
        (u.id, u.start, u.end, u.text) for u in read_table("sheet.csv", content) if u.text
    ]
    assert utterances == [("u1-001", 0.5, 2, "a b"), ("u1-002", 2, 3.25, "c d")]


def test_nemo_s_offset_and_duration_give_segments(read_table):
    rows = [{"audio_filepath": "u1.wav", "offset": n, "duration": 1.5, "text": "a"} for n in (0, 2)]
    utterances = read_table("manifest.jsonl", "\n".join(map(json.dumps, rows)))
    assert [(utterance.start, utterance.end) for utterance in utterances if utterance.text] == [
        (0, 1.5),
        (2, 3.5),
    ]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "file,start,text\nu1,0,a\nu1,1,b\nu2,soon,b", ":4: the start, soon"),
        ("a.csv", "file,text,speaker\nu1.wav,a,b,ana", ":2: has 4 cells, not 3"),
        ("a.csv", "file,text\nu1.wav,a\nu1.wav,b", r":3: the id u1 is repeated from .*:2"),
        ("a.csv", "file,text\nu1.wav,ñ".encode("cp1252"), r":2: not valid utf-8.*corpus\.encoding"),
        ("a.csv", "file,start,end,text\nu1,0,,a\nu1,1,2,b", ":2: has a start but no end"),
        ("a.csv", "who,text\nana,a b", "no column names the audio"),
        ("a.jsonl", '{"audio": "u1.wav", "text": "a"}\n{"audio": ', ":2: not valid JSON"),
        ("a.jsonl", r'{"audio": "u1.wav", "text": "\u001b[32ma"}', ":1: control character"),
        ("a.txt", "u1 ana 0.5 2.0 a\nu2 bob 0.5 1.5 b", "has times .* among its words"),
        ("a.csv", "file,onset,offset,text\nu1,n/a,2,a\nu2,1,3,b", ":2: the start, n/a"),
        ("a.csv", "file,start,end,text\nu1,,2,a\nu2,1,3,b", ":2: has an end but no start"),
        ("a.xlsx", "PK", "cannot be read as a spreadsheet"),
    ],
)  # fmt: skip
def test_a_broken_table_is_refused_with_its_line(read_table, name, content, message):
    with pytest.raises(ComboError, match=message):
        read_table(name, content)


def test_a_row_without_audio_and_audio_without_a_row_are_both_kept_for_listing(read_table):
    utterances = read_table("a.csv", "file,text\nu1.wav,a\nlost.wav,b")
    assert [(u.id, bool(u.audio), u.text) for u in utterances] == [
        ("lost", False, "b"),
        ("u1", True, "a"),
        ("u2", True, None),
    ]


def test_the_speaker_tells_apart_recordings_of_one_name(files):
    files.recordings("ana/1.wav", "bob/1.wav")
    files.write("a.csv", "file,speaker,text\n1.wav,bob,b\n1.wav,ana,a")
    assert {utterance.id: utterance.text for utterance in files.listed()} == {
        "ana/1": "a",
        "bob/1": "b",
    }
    files.write("a.csv", "file,text\n1.wav,b")
    with pytest.raises(ComboError, match=r"a\.csv:2: 1\.wav could be any of"):
        files.listed()


def test_times_that_say_where_clips_were_cut_from_are_not_applied_again(read_table):
    utterances = read_table("a.csv", "file,start,end,text\nu1.wav,0.3,6.3,a\nu2.wav,70.5,76.5,b")
    assert [(utterance.id, utterance.start, utterance.end) for utterance in utterances] == [
        ("u1", 0, None),
        ("u2", 0, None),
    ]
