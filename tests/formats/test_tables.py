import json
import zipfile

import pytest

from combo.common import errors
from combo.common.errors import ComboError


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


def test_a_stray_quote_swallows_no_rows(read_table):
    utterances = read_table("all.tsv", 'path\tsentence\nu1.mp3\t"One\nu2.mp3\ttwo"')
    assert [utterance.text for utterance in utterances] == ['"One', 'two"']


def test_a_quoted_cell_may_have_several_lines(read_table):
    utterances = read_table("all.csv", 'file,text\nu1.wav,"one\n""two"""\nu2.wav,three')
    assert [(utterance.text, utterance.place[-1]) for utterance in utterances] == [
        ('one\n"two"', "2"),
        ("three", "4"),
    ]


def test_a_workbook_s_sheet_of_transcripts_is_read(files):
    files.recordings("007.wav")
    cells = {"A1": "Field notes", "B3": "File", "C3": "Start", "D3": "End", "E3": "Text"}
    cells |= {"B4": 7, "C4": 0.5, "D4": 2, "E4": "one two"}
    workbook(files.path("sheet.xlsx"), people={"A1": "Ana", "B1": "a teacher"}, data=cells)
    (utterance,) = files.listed()
    assert (utterance.id, utterance.start, utterance.end, utterance.text) == (
        "007-001",
        0.5,
        2,
        "one two",
    )
    assert utterance.place.endswith("sheet.xlsx[data]:4")


def test_a_workbook_with_one_far_cell_is_refused_before_it_is_laid_out(read_table, files):
    workbook(files.path("sheet.xlsx"), data={"A1": "u1", "XFD1048576": "x"})
    with pytest.raises(ComboError, match=r"over the limit of .* cells"):
        files.listed()


def test_a_table_of_too_many_rows_is_refused(read_table, monkeypatch):
    monkeypatch.setattr(errors, "TABLE_ROWS", 1)
    with pytest.raises(ComboError, match="over the limit of 1 rows"):
        read_table("a.csv", "file,text\nu1.wav,a\nu2.wav,b\n")


def test_label_studio_s_full_export_is_refused_for_the_one_that_is_read(read_table):
    result = [{"result": [{"value": {"text": ["one two"]}}]}]
    task = {"id": 7, "annotations": result, "data": {"audio": "/data/upload/3/u1.wav"}}
    with pytest.raises(ComboError, match=r"export\.json: .*Label Studio.*JSON-MIN"):
        read_table("export.json", json.dumps([task]))
    task = {"audio": "/data/upload/3/u1.wav", "id": 7, "transcription": "one two", "annotator": 1}
    assert read_table("export.json", json.dumps([task]))[0].text == "one two"
