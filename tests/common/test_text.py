import gzip

import pytest

from combo.common import errors
from combo.common.errors import ComboError, Faults, InputError, report
from combo.common.text import read_kaldi_table, read_lines, split_rows

CLEAN = "a café\nb да\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        CLEAN.encode("utf-32"),
        gzip.compress(CLEAN.encode(), mtime=0),
        "a café\r\nb да\r\n",
        "a café\rb да",
        "\n a\tcafé\u00a0\n\n\ufeffb\u00a0да  \n\x1a",
    ],
)
def test_ordinary_files_read_as_the_clean_one(files, content):
    lines = read_lines(files.write("text", content))
    assert [line.split() for _, line in lines] == [["a", "café"], ["b", "да"]]


def test_a_code_page_is_never_guessed(files):
    path = files.write("text", "a one\nb да\n".encode("cp1251"))
    with pytest.raises(ComboError, match=r"text:2: .*corpus\.encoding"):
        read_lines(path)


@pytest.mark.parametrize("encoding", ["cp1251", "iso2022_jp"])
def test_a_named_code_page_spares_unicode_files(files, encoding):
    assert read_lines(files.write("old", "да".encode(encoding)), encoding) == [(1, "да")]
    assert read_lines(files.write("new", "да"), encoding) == [(1, "да")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"a b\n" * 100)[:-9], "truncated"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("text\n\x02\x03", ":2: control character"),
        ("a" * (errors.LINE_CHARACTERS + 1), ":1: .*limit"),
    ],
    ids=["gzip", "lfs", "binary", "long"],
)
def test_broken_files_are_refused_by_name(files, content, cause):
    with pytest.raises(ComboError, match=f"broken.*{cause}"):
        read_lines(files.write("broken", content))


def test_the_size_limit_applies_after_gzip(files, monkeypatch):
    monkeypatch.setattr(errors, "TEXT_BYTES", 10_000)
    with pytest.raises(ComboError, match="limit of 10,000"):
        read_lines(files.write("bomb.gz", gzip.compress(b"\n" * 20_000)))


def test_the_error_is_short_but_keeps_every_fault(files):
    with pytest.raises(InputError) as caught, Faults() as faults:
        read_kaldi_table(files.write("text", "a b\n" * 101), None, faults)
    assert len(caught.value.faults) == 100
    assert len(str(caught.value).splitlines()) == 10


def test_the_debug_log_holds_the_whole_of_a_long_list(caplog):
    caplog.set_level("DEBUG")
    report("Skipped", [f"u{number}" for number in range(30)])
    short, full = caplog.messages
    assert "(30)" in short and "u29" not in short and "u29" in full


def test_a_quoted_cell_has_several_lines_only_if_all_quotes_keep_to_the_rules():
    lines = ['a,"b', 'c"', 'd,"e, f"']
    assert split_rows(lines, ",") == [(0, ["a", "b\nc"]), (2, ["d", "e, f"])]
    rows = [cells for _, cells in split_rows([*lines, 'g,"h" i'], ",")]
    assert rows == [["a", '"b'], ['c"'], ["d", "e, f"], ["g", '"h" i']]
