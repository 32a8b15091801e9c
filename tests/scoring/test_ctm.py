import pytest

from combo.common.errors import InputError
from combo.scoring.ctm import read_ctm
from combo.scoring.hypotheses import Hypothesis, Word, format_ctm

UNTIDY = """;; a comment
u\tA  2.0 0.5 мир 0.25 lex speaker
u B 0 1 other NA
u A 1 0.5 да ;; a remark

u A 1.5 0.5 [noise] 0.5
quiet A 0 0 @
u A * * <ALT_BEGIN>
u A 3 1 it's
u A * * <ALT>
u A 3 1 its
u A * * <ALT_END>
u A 4 1 end -7.5"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1251"])
def test_sclite_s_conventions_are_read_in_order_of_time(tmp_path, caplog, encoding):
    (tmp_path / "ctm").write_text(UNTIDY, encoding, newline="\r\n")
    words = [("да", 1, 1.5, None), ("мир", 2, 2.5, 0.25), ("it's", 3, 4, None), ("end", 4, 5, -7.5)]
    assert {
        key: list(track.words) for key, track in read_ctm(tmp_path / "ctm", "cp1251").items()
    } == {
        ("u", "A"): words,
        ("u", "B"): [("other", 0, 1, None)],
        ("quiet", "A"): [],
    }
    assert "[noise] at" in caplog.text
    assert "its at" in caplog.text


def test_what_is_written_reads_back(tmp_path):
    hypothesis = Hypothesis((Word("a", 0.25, 0.5, 0.125), Word("b", 0.5, 1.0)))
    (tmp_path / "ctm").write_text(format_ctm({"u": hypothesis}))
    assert read_ctm(tmp_path / "ctm") == {("u", "1"): hypothesis}


def test_every_fault_is_named_by_its_line(tmp_path):
    lines = ["u 1 0 1 good 1.01", "u 1 0 1", "u 1 0,5 1 a 1", "u 1 0 -1 a 1", "u 1 0 nan a 1"]
    lines += ["u 1 0 1 new york", "u 1 0 1 a", "u 1 0 1 a 80", "u 1 * * <ALT_BEGIN>"]
    (tmp_path / "ctm").write_text("\n".join(lines))
    with pytest.raises(InputError) as caught:
        read_ctm(tmp_path / "ctm", need_confidences=True)
    places = sorted(fault.place for fault in caught.value.faults)
    assert places == [f"{tmp_path / 'ctm'}:{number}" for number in range(2, 10)]
