import json
import zipfile

import pytest

from combo.common import errors
from combo.common.errors import ComboError

TEXTS = {"u1": "one, two", "u2": "three four"}


@pytest.fixture
def read(files):
    files.recordings("wavs/u1.wav", "wavs/u2.wav")

    def read(name, content, **settings):
        files.write(name, content)
        return files.listed(**settings)

    return read


def workbook(path, **sheets):
    """Write the smallest xlsx file that can be read.

    Each sheet maps the names of cells to their values.
    """
    main, rels = "http://schemas.openxmlformats.org/spreadsheetml/2006/main", "relationships"
    office = f"http://schemas.openxmlformats.org/officeDocument/2006/{rels}"

    def related(*targets):
        links = (
            f'<Relationship Id="{i}" Type="{office}/{k}" Target="{t}"/>' for i, k, t in targets
        )
        return f"<Relationships>{''.join(links)}</Relationships>"

    with zipfile.ZipFile(path, "w") as book:
        names = "".join(f'<sheet name="{name}" r:id="{name}"/>' for name in sheets)
        book.writestr("_rels/.rels", related(("book", "officeDocument", "xl/workbook.xml")))
        book.writestr(
            "xl/workbook.xml",
            f'<workbook xmlns="{main}" xmlns:r="{office}"><sheets>{names}</sheets></workbook>',
        )
        targets = [(name, "worksheet", f"worksheets/{name}.xml") for name in sheets]
        book.writestr("xl/_rels/workbook.xml.rels", related(*targets))
        for name, cells in sheets.items():
            body = "".join(
                f'<row><c r="{key}" t="inlineStr"><is><t>{value}</t></is></c></row>'
                if isinstance(value, str)
                else f'<row><c r="{key}"><v>{value}</v></c></row>'
                for key, value in cells.items()
            )
            sheet = f'<worksheet xmlns="{main}"><sheetData>{body}</sheetData></worksheet>'
            book.writestr(f"xl/worksheets/{name}.xml", sheet)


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
def test_the_audio_and_text_columns_are_found(read, caplog, name, content):
    found = read(name, content)
    assert [(u.id, u.text, u.speaker, u.end) for u in found] == [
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
def test_the_speaker_is_found_by_name_or_by_labels_that_recur(read, files, header, row):
    files.recordings("wavs/u3.wav", "wavs/u4.wav")
    said = [("one two", "ana"), ("three four", "bob"), ("five six", "ana"), ("so on", "bob")]
    rows = [row.format(file=f"u{n}", text=text, who=who) for n, (text, who) in enumerate(said, 1)]
    found = read("all.tsv", "\n".join([header, *rows]))
    assert [(each.text, each.speaker) for each in found] == said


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
def test_times_give_segments_in_any_unit(read, content):
    found = [(u.id, u.start, u.end, u.text) for u in read("sheet.csv", content) if u.text]
    assert found == [("u1-001", 0.5, 2, "a b"), ("u1-002", 2, 3.25, "c d")]


def test_nemo_s_offset_and_duration_give_segments(read):
    rows = [{"audio_filepath": "u1.wav", "offset": n, "duration": 1.5, "text": "a"} for n in (0, 2)]
    found = read("manifest.jsonl", "\n".join(map(json.dumps, rows)))
    assert [(each.start, each.end) for each in found if each.text] == [(0, 1.5), (2, 3.5)]


def test_a_stray_quote_swallows_no_rows(read):
    found = read("all.tsv", 'path\tsentence\nu1.mp3\t"One\nu2.mp3\ttwo"')
    assert [each.text for each in found] == ['"One', 'two"']


def test_a_quoted_cell_may_have_several_lines(read):
    found = read("all.csv", 'file,text\nu1.wav,"one\n""two"""\nu2.wav,three')
    assert [(each.text, each.place[-1]) for each in found] == [('one\n"two"', "2"), ("three", "4")]


def test_a_workbook_s_sheet_of_transcripts_is_read(files):
    files.recordings("007.wav")
    cells = {"A1": "Field notes", "B3": "File", "C3": "Start", "D3": "End", "E3": "Text"}
    cells |= {"B4": 7, "C4": 0.5, "D4": 2, "E4": "one two"}
    workbook(files.path("sheet.xlsx"), people={"A1": "Ana", "B1": "a teacher"}, data=cells)
    (found,) = files.listed()
    assert (found.id, found.start, found.end, found.text) == ("007-001", 0.5, 2, "one two")
    assert found.place.endswith("sheet.xlsx[data]:4")


def test_a_workbook_with_one_far_cell_is_refused_before_it_is_laid_out(read, files):
    workbook(files.path("sheet.xlsx"), data={"A1": "u1", "XFD1048576": "x"})
    with pytest.raises(ComboError, match=r"over the limit of .* cells"):
        files.listed()


def test_unclear_columns_are_listed_with_samples_until_one_is_named(read):
    content = "file,kichwa,spanish,by\nu1.wav,shuk ishkay,uno dos,ana\nu2.wav,kimsa,tres,ana"
    with pytest.raises(ComboError, match=r'(?s)unclear.*corpus\.columns.*2: kichwa \("shuk'):
        read("sheet.csv", content)
    for columns in ({"text": "Kichwa", "speaker": "by"}, {"text": 2, "speaker": "4"}):
        first = read("sheet.csv", content, columns=columns)[0]
        assert (first.text, first.speaker) == ("shuk ishkay", "ana")
    with pytest.raises(ComboError, match="there is no column quechua"):
        read("sheet.csv", content, columns={"text": "quechua"})
    with pytest.raises(ComboError, match=r"corpus\.columns\.txt is unknown"):
        read("sheet.csv", content, columns={"txt": 2})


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
def test_a_broken_table_is_refused_with_its_line(read, name, content, message):
    with pytest.raises(ComboError, match=message):
        read(name, content)


def test_a_row_without_audio_and_audio_without_a_row_are_both_kept_for_listing(read):
    found = read("a.csv", "file,text\nu1.wav,a\nlost.wav,b")
    assert [(u.id, bool(u.audio), u.text) for u in found] == [
        ("lost", False, "b"),
        ("u1", True, "a"),
        ("u2", True, None),
    ]


def test_a_second_table_about_the_same_recordings_is_listed_and_not_read(read, files, caplog):
    files.write("english.txt", "u1 uno dos\nu2 tres cuatro")
    found = read("transcripts.txt", "u1 one, two\nu2 three four")
    assert {each.id: each.text for each in found} == TEXTS
    assert "were not read (1)" in caplog.text and "english.txt" in caplog.text


def test_the_speaker_tells_apart_recordings_of_one_name(files):
    files.recordings("ana/1.wav", "bob/1.wav")
    files.write("a.csv", "file,speaker,text\n1.wav,bob,b\n1.wav,ana,a")
    assert {each.id: each.text for each in files.listed()} == {"ana/1": "a", "bob/1": "b"}
    files.write("a.csv", "file,text\n1.wav,b")
    with pytest.raises(ComboError, match=r"a\.csv:2: 1\.wav could be any of"):
        files.listed()


def test_a_table_of_too_many_rows_is_refused(read, monkeypatch):
    monkeypatch.setattr(errors, "TABLE_ROWS", 1)
    with pytest.raises(ComboError, match="over the limit of 1 rows"):
        read("a.csv", "file,text\nu1.wav,a\nu2.wav,b\n")


def test_the_id_of_a_prompt_that_several_people_read_is_no_speaker(files):
    files.recordings(*(f"u{n}.wav" for n in range(4)), seconds=1)
    files.write(
        "line_index.csv", "\n".join(f"EN{n % 2}, u{n}, say {'ab'[n % 2]}" for n in range(4))
    )
    assert {(each.text, each.speaker) for each in files.listed()} == {
        ("say a", None),
        ("say b", None),
    }


def test_times_that_say_where_clips_were_cut_from_are_not_applied_again(read):
    found = read("a.csv", "file,start,end,text\nu1.wav,0.3,6.3,a\nu2.wav,70.5,76.5,b")
    assert [(each.id, each.start, each.end) for each in found] == [("u1", 0, None), ("u2", 0, None)]


@pytest.mark.parametrize("header", ["file,Kichwa,English\n", "file,Runa,Suomi\n", ""])
@pytest.mark.parametrize("words", [("ari", "mana"), ("ari", "ari")])
def test_a_longer_translation_is_not_taken_for_the_transcript(read, header, words):
    meanings = {"ari": "yes it is so", "mana": "no not at all"}
    rows = [f"u{n}.wav,{word},{meanings[word]}" for n, word in enumerate(words, 1)]
    with pytest.raises(ComboError, match=r"(?s)words\.csv: .*text=2 or .*text=3.*ari.*yes it is"):
        read("words.csv", header + "\n".join(rows))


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
def test_a_translation_never_stands_in_for_the_transcript(read, content):
    with pytest.raises(ComboError, match=r"corpus\.columns"):
        read("sheet.csv", content)


def test_an_unclear_table_stops_a_run_though_another_can_be_read(read, files):
    files.write("a.csv", "file,Suomi\nu1.wav,yksi kaksi")
    with pytest.raises(ComboError, match=r"b\.csv: it is unclear"):
        read("b.csv", "file,Kichwa,Suomi\nu2.wav,kimsa,kolme")


def test_two_tables_that_disagree_need_a_choice(read, files):
    files.write("es.txt", "u1 uno dos\nu2 tres")
    with pytest.raises(ComboError, match=r"qu\.txt:1: disagrees with .*es\.txt:1.*=\*qu\.txt"):
        read("qu.txt", "u1 shuk ishkay\nu2 kimsa")
    assert [each.text for each in files.listed(transcript_suffix="*qu.txt")] == [
        "shuk ishkay",
        "kimsa",
    ]


@pytest.mark.parametrize(("name", "column"), [("places", "village"), ("translations", "text")])
def test_a_table_of_other_things_fills_no_gap_in_the_transcripts(read, files, name, column):
    files.write("wavs/u1.txt", "one two")
    found = read(f"{name}.csv", f"file,{column}\nu2.wav,San Juan")
    assert [each.text for each in found] == ["one two", None]


@pytest.mark.parametrize("names", ["onset,offset", "Onset (s),Offset (s)", "start,offset"])
def test_an_offset_beside_an_onset_is_the_end(read, names):
    found = read("clips.csv", f"file,{names},text\nu1.wav,0.5,2.0,one\nu2.wav,1.0,3.0,two")
    assert [(each.start, each.end) for each in found] == [(0.5, 2), (1, 3)]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("u2.json", '{"device": "Field recorder", "sample_rate": 48000}'),
        ("u2.json", '{"file": "u2.wav", "device": "Field recorder"}'),
        ("u2.json", '{"marks": [{"start": 0.5, "end": 2, "kind": "door slams"}]}'),
        ("u2.csv", "device,rate\nField recorder,48000"),
    ],
)
def test_a_recorder_s_metadata_is_no_transcript(read, files, name, content):
    files.write("wavs/u1.txt", "one two")
    assert [each.text for each in read(f"wavs/{name}", content)] == ["one two", None]


def test_label_studio_s_full_export_is_refused_for_the_one_that_is_read(read):
    result = [{"result": [{"value": {"text": ["one two"]}}]}]
    task = {"id": 7, "annotations": result, "data": {"audio": "/data/upload/3/u1.wav"}}
    with pytest.raises(ComboError, match=r"export\.json: .*Label Studio.*JSON-MIN"):
        read("export.json", json.dumps([task]))
    task = {"audio": "/data/upload/3/u1.wav", "id": 7, "transcription": "one two", "annotator": 1}
    assert read("export.json", json.dumps([task]))[0].text == "one two"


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
    with pytest.raises(ComboError, match=r"translations\.csv: .*unclear"):
        files.listed("test")


def test_a_translation_is_not_read_in_a_recording_whose_table_has_no_transcript(
    read, files, caplog
):
    files.write("wavs/u1.csv", "start,end,tx,Suomi\n0.5,2,shuk,yksi")
    utterances = read("wavs/u2.csv", "start,end,Suomi\n0.5,2,kolme")
    assert [utterance.text for utterance in utterances] == ["shuk", None]
    assert "may hold the missing transcripts" in caplog.text


def test_a_column_with_an_unknown_name_is_read_if_all_splits_have_only_that(files):
    for split, text in (("train", "shuk"), ("test", "kimsa")):
        files.recordings(f"{split}/a.wav")
        files.write(f"{split}/clips.csv", f"file,Kichwa\na.wav,{text}")
    assert [utterance.text for utterance in files.listed("test")] == ["kimsa"]


def test_two_pairs_of_columns_that_could_be_the_times_need_a_choice(read):
    content = "u1.wav,0.2,0.5,2.0,a b\nu1.wav,2.1,2.5,4.0,c d"
    with pytest.raises(ComboError, match=r"unclear which columns hold the times.*columns\.start"):
        read("sheet.csv", content)
    first = read("sheet.csv", content, columns={"start": 3, "end": 4})[0]
    assert (first.start, first.end, first.text) == (0.5, 2, "a b")
