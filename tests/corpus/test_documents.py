import pytest

from combo.common.errors import ComboError

TEXTS = {"u1": "one, two", "u2": "three four"}


def test_a_second_table_about_the_same_recordings_is_listed_and_not_read(read_table, files, caplog):
    files.write("english.txt", "u1 uno dos\nu2 tres cuatro")
    utterances = read_table("transcripts.txt", "u1 one, two\nu2 three four")
    assert {utterance.id: utterance.text for utterance in utterances} == TEXTS
    assert "were not read (1)" in caplog.text and "english.txt" in caplog.text


def test_an_unclear_table_stops_a_run_though_another_can_be_read(read_table, files):
    files.write("a.csv", "file,Suomi\nu1.wav,yksi kaksi")
    with pytest.raises(ComboError, match=r"b\.csv: it is unclear"):
        read_table("b.csv", "file,Kichwa,Suomi\nu2.wav,kimsa,kolme")


def test_two_tables_that_disagree_need_a_choice(read_table, files):
    files.write("es.txt", "u1 uno dos\nu2 tres")
    with pytest.raises(ComboError, match=r"qu\.txt:1: disagrees with .*es\.txt:1.*=\*qu\.txt"):
        read_table("qu.txt", "u1 shuk ishkay\nu2 kimsa")
    assert [utterance.text for utterance in files.listed(transcript_suffix="*qu.txt")] == [
        "shuk ishkay",
        "kimsa",
    ]


@pytest.mark.parametrize(("name", "column"), [("places", "village"), ("translations", "text")])
def test_a_table_of_other_things_fills_no_gap_in_the_transcripts(read_table, files, name, column):
    files.write("wavs/u1.txt", "one two")
    utterances = read_table(f"{name}.csv", f"file,{column}\nu2.wav,San Juan")
    assert [utterance.text for utterance in utterances] == ["one two", None]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("u2.json", '{"device": "Field recorder", "sample_rate": 48000}'),
        ("u2.json", '{"file": "u2.wav", "device": "Field recorder"}'),
        ("u2.json", '{"marks": [{"start": 0.5, "end": 2, "kind": "door slams"}]}'),
        ("u2.csv", "device,rate\nField recorder,48000"),
    ],
)
def test_a_recorder_s_metadata_is_no_transcript(read_table, files, name, content):
    files.write("wavs/u1.txt", "one two")
    assert [utterance.text for utterance in read_table(f"wavs/{name}", content)] == [
        "one two",
        None,
    ]


@pytest.mark.parametrize(
    ("name", "train", "test"),
    [
        ("metadata.csv", "file,text,Suomi\na.wav,shuk,yksi", "file,Suomi\na.wav,kolme"),
        ("metadata.csv", "file,Kichwa\na.wav,shuk", "file,Suomi\na.wav,kolme"),
        ("a.csv", "start,end,tx,Suomi\n0.5,2,shuk,yksi", "start,end,Suomi\n0.5,2,kolme"),
    ],
)
def test_a_translation_is_not_read_in_a_split_whose_table_has_no_transcript(
    files, name, train, test
):
    files.recordings("train/a.wav", "test/a.wav")
    files.write(f"train/{name}", train)
    files.write(f"test/{name}", test)
    with pytest.raises(ComboError, match=r"(?s)test/.*csv: .*unclear.*columns\.text=.*kolme"):
        files.listed("test")
    assert [utterance.text for utterance in files.listed("test", columns={"text": "Suomi"})] == [
        "kolme"
    ]


def test_a_table_of_translations_is_not_read_in_a_split_that_has_no_other(files):
    files.spoken("train/a", "shuk")
    files.recordings("test/b.wav")
    files.write("test/translations.csv", "file,text\nb.wav,kolme")
    with pytest.raises(ComboError, match=r"translations\.csv: .*other things\. Rename"):
        files.listed("test")


def test_a_translation_is_not_read_in_a_recording_whose_table_has_no_transcript(
    read_table, files, caplog
):
    files.write("wavs/u1.csv", "start,end,tx,Suomi\n0.5,2,shuk,yksi")
    utterances = read_table("wavs/u2.csv", "start,end,Suomi\n0.5,2,kolme")
    assert [utterance.text for utterance in utterances] == ["shuk", None]
    assert "may hold the missing transcripts" in caplog.text


def test_a_column_with_an_unknown_name_is_read_if_all_splits_have_only_that(files):
    for split, text in (("train", "shuk"), ("test", "kimsa")):
        files.recordings(f"{split}/a.wav")
        files.write(f"{split}/clips.csv", f"file,Kichwa\na.wav,{text}")
    assert [utterance.text for utterance in files.listed("test")] == ["kimsa"]
