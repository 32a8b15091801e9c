import pytest
from praatio import textgrid as praat

from combo.common.errors import ComboError
from tests.annotation_files import textgrid

BOTH = [(0.25, 1.8, "one two"), (2.1, 4, "three")]


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
def test_a_textgrid_gives_what_praatio_wrote(read_transcript, tmp_path, form, encoding):
    intervals = [(1e-05, 1.8, 'ñu "said" item [2]:\nxmin = 3 ! no'), (2.1, 4, "three")]
    grid = praat.Textgrid(0, 6)
    grid.addTier(praat.PointTier("clicks", [(1.0, "here")], 0, 6))
    grid.addTier(praat.IntervalTier("S1", intervals, 0, 6))
    grid.save(str(tmp_path / "grid"), form, includeBlankSpaces=True, minimumIntervalLength=None)
    text = (tmp_path / "grid").read_text(encoding="utf-8")
    assert read_transcript(".TextGrid", text.encode(encoding)) == [
        (*span, "S1") for span in intervals
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (textgrid({"S1": BOTH})[:-8], ":17: the TextGrid is truncated"),
        (textgrid({"S1": BOTH}).replace("\n2\n", "\n1\n"), ":16: there is more here"),
        (textgrid({"S1": BOTH}).replace("1.8\n", ""), ":14: expected a number"),
        (b"ooBinaryFile\x08TextGrid\0\0", "Save as text file"),
    ],
)
def test_a_damaged_textgrid_is_refused_with_its_line(read_transcript, content, message):
    with pytest.raises(ComboError, match=message):
        read_transcript(".TextGrid", content)


def test_praat_s_trigraphs_are_refused_in_a_tier_that_is_read(read_transcript):
    coded = [(0.25, 1.8, r"pa\nga t\swma")]
    with pytest.raises(ComboError, match=r"r1\.TextGrid:15: \\ng .*Convert to Unicode"):
        read_transcript(".TextGrid", textgrid({"tx": coded}))
    assert len(read_transcript(".TextGrid", textgrid({"tx": BOTH, "phones": coded}))) == 2
