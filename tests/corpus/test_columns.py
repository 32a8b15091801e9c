import json

import pytest

from combo.common.errors import ComboError

TEXTS = {"u1": "one, two", "u2": "three four"}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("metadata.csv", 'file_name,transcription\nwavs/u1.wav,"one, two"\nwavs/u2.wav,three four'),
        ("sheet.csv", "\ufefffile;text\r\nu1.wav;one, two\r\n;\r\nu2.wav;three four\r\n"),
        ("sheet.csv", "sep=;\nMy corpus;\n\nFile Name;Text\nu1;one, two\nu2;three four\nTotal;"),
        ("sheet.csv", "u1.wav,one, two\nu2.wav,three four"),
        ("sheet.csv", "file,text,notes\nu1.wav,one, two,loud\nu2.wav,three four,"),
        ("sheet.csv", 'file, text\nu1.wav, "one, two"\nu2.wav, three four'),
        ("sheet.csv", "path,translation,text\nu1.wav,uno dos,one, two\nu2.wav,tres,three four"),
        ("sheet.csv", "grabación;oración\nC:\\x\\u1.wav;one, two\nC:\\x\\u2.wav;three four"),
        ("sheet.csv", ",wav,text\n0,u1.mp3,\"one, two\"\n1,u2.mp3,three four"),
        ("metadata.csv", "u1|one, 2|one, two\nu2|three four|three four"),
        ("line_index.tsv", "u1\t\tone, two\nu2\t\tthree four"),
        ("fleurs.tsv", "7\tu1.wav\tone, two\tone two\to n e | t w o |\t9600\tMALE\n"
                       "7\tu2.wav\tthree four\tthree four\tt h r e e | f o u r |\t9600\tFEMALE"),
        ("prompts.txt", "u1 one, two\nu2 three four"),
        ("etc/txt.done.data", '( u1 "one, two" )\n( u2 "three four" )'),
        ("all.trn", "one, two (u1)\nthree four (u2)"),
        ("manifest.json", '{"audio_filepath": "/gone/u1.wav", "duration": 6, "text": "one, two"}\n'
                          '{"text": "three four", "audio_filepath": "wavs/u2.wav"}'),
        ("recordings.json",
         json.dumps([{"audio": {"path": k}, "sentence": t} for k, t in TEXTS.items()])),
    ],
)  # fmt: skip
def test_the_audio_and_text_columns_are_found(read_table, caplog, name, content):
    utterances = read_table(name, content)
    assert [(u.id, u.text, u.speaker, u.end) for u in utterances] == [
        (*t, None, None) for t in TEXTS.items()
    ]
    assert "Columns read" in caplog.text and "not read" not in caplog.text


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("client_id\tpath\tsentence_id\tsentence\tup_votes", "{who}\t{file}.mp3\t9f\t{text}\t2"),
        ("", "{file}\t{who}\t{text}"),
        ("", "{text}\t{who}\tF\t{file}.wav"),
    ],
)
def test_the_speaker_is_found_by_name_or_by_labels_that_recur(read_table, files, header, row):
    files.recordings("wavs/u3.wav", "wavs/u4.wav")
    said = [("one two", "ana"), ("three four", "bob"), ("five six", "ana"), ("so on", "bob")]
    rows = [row.format(file=f"u{n}", text=text, who=who) for n, (text, who) in enumerate(said, 1)]
    utterances = read_table("all.tsv", "\n".join([header, *rows]))
    assert [(utterance.text, utterance.speaker) for utterance in utterances] == said


def test_unclear_columns_are_listed_with_samples_until_one_is_named(read_table):
    content = "file,kichwa,spanish,by\nu1.wav,shuk ishkay,uno dos,ana\nu2.wav,kimsa,tres,ana"
    with pytest.raises(ComboError, match=r'(?s)unclear.*corpus\.columns.*2: kichwa \("shuk'):
        read_table("sheet.csv", content)
    for columns in ({"text": "Kichwa", "speaker": "by"}, {"text": 2, "speaker": "4"}):
        first = read_table("sheet.csv", content, columns=columns)[0]
        assert (first.text, first.speaker) == ("shuk ishkay", "ana")
    with pytest.raises(ComboError, match="there is no column quechua"):
        read_table("sheet.csv", content, columns={"text": "quechua"})
    with pytest.raises(ComboError, match=r"corpus\.columns\.txt is unknown"):
        read_table("sheet.csv", content, columns={"txt": 2})


def test_the_id_of_a_prompt_that_several_people_read_is_no_speaker(files):
    files.recordings(*(f"u{n}.wav" for n in range(4)), seconds=1)
    files.write(
        "line_index.csv", "\n".join(f"EN{n % 2}, u{n}, say {'ab'[n % 2]}" for n in range(4))
    )
    assert {(utterance.text, utterance.speaker) for utterance in files.listed()} == {
        ("say a", None),
        ("say b", None),
    }


@pytest.mark.parametrize("header", ["file,Kichwa,English\n", "file,Runa,Suomi\n", ""])
@pytest.mark.parametrize("words", [("ari", "mana"), ("ari", "ari")])
def test_a_longer_translation_is_not_taken_for_the_transcript(read_table, header, words):
    meanings = {"ari": "yes it is so", "mana": "no not at all"}
    rows = [f"u{n}.wav,{word},{meanings[word]}" for n, word in enumerate(words, 1)]
    with pytest.raises(ComboError, match=r"(?s)words\.csv: .*text=2 or .*text=3.*ari.*yes it is"):
        read_table("words.csv", header + "\n".join(rows))


@pytest.mark.parametrize(
    "content",
    [
        "file,text,Suomi\nu1.wav,,yksi kaksi\nu2.wav,,kolme",
        "file,Kichwa,English\nu1.wav,,one two\nu2.wav,,three",
        "file,Hmong,English\nu1.wav,ma1,one two\nu2.wav,pa3,three",
        "file,Kichwa,English text\nu1.wav,shuk,one two\nu2.wav,kimsa,three",
        "file,Kichwa,text_es\nu1.wav,shuk,uno dos\nu2.wav,kimsa,tres",
    ],
)
def test_a_translation_never_stands_in_for_the_transcript(read_table, content):
    with pytest.raises(ComboError, match=r"corpus\.columns"):
        read_table("sheet.csv", content)


@pytest.mark.parametrize("names", ["onset,offset", "Onset (s),Offset (s)", "start,offset"])
def test_an_offset_beside_an_onset_is_the_end(read_table, names):
    utterances = read_table(
        "clips.csv", f"file,{names},text\nu1.wav,0.5,2.0,one\nu2.wav,1.0,3.0,two"
    )
    assert [(utterance.start, utterance.end) for utterance in utterances] == [(0.5, 2), (1, 3)]


def test_two_pairs_of_columns_that_could_be_the_times_need_a_choice(read_table):
    content = "u1.wav,0.2,0.5,2.0,a b\nu1.wav,2.1,2.5,4.0,c d"
    with pytest.raises(ComboError, match=r"unclear which columns hold the times.*columns\.start"):
        read_table("sheet.csv", content)
    first = read_table("sheet.csv", content, columns={"start": 3, "end": 4})[0]
    assert (first.start, first.end, first.text) == (0.5, 2, "a b")
