import json

import pytest

from combo.common.errors import ComboError
from combo.scoring.hypotheses import (
    Hypothesis,
    Word,
    format_ctm,
    format_json,
    format_text,
    read_transcripts,
)

HYPOTHESES = {
    "my call": Hypothesis((Word("да", 0.29, 0.57), Word('"no"', 0.57, 1.23499)), ("да",)),
    "quiet": Hypothesis(()),
}


def test_text_has_a_line_for_every_utterance_and_reads_back(tmp_path):
    text = format_text(HYPOTHESES)
    assert text == 'my_call да "no"\nquiet\n'
    (tmp_path / "hyp").write_text(text, encoding="utf-16")
    assert read_transcripts(tmp_path / "hyp") == {"my_call": ["да", '"no"'], "quiet": []}


def test_ctm_times_are_never_rounded_later():
    assert format_ctm(HYPOTHESES) == 'my_call 1 0.290 0.280 да\nmy_call 1 0.570 0.664 "no"\n'


def test_json_keeps_ids_and_has_alternatives_only_when_present():
    document = json.loads(format_json(HYPOTHESES))
    assert document["quiet"] == {"text": "", "words": []}
    assert document["my call"]["words"][1] == {"text": '"no"', "start": 0.57, "end": 1.234}
    assert document["my call"]["alternatives"] == ["да"]


def test_ids_that_would_be_written_alike_are_refused():
    with pytest.raises(ComboError, match="both have the id my_call"):
        format_text({**HYPOTHESES, "my_call": Hypothesis(())})


def test_a_repeated_id_is_refused_with_both_lines(tmp_path):
    (tmp_path / "ref").write_text("a x\nb y\na z\n")
    with pytest.raises(ComboError, match=r"ref:3: the id a is repeated from .*ref:1"):
        read_transcripts(tmp_path / "ref")


def test_a_confidence_is_the_sixth_column_and_a_json_key():
    hypotheses = {"u": Hypothesis((Word("a", 0, 1, 0.87654),))}
    assert format_ctm(hypotheses) == "u 1 0.000 1.000 a 0.877\n"
    assert json.loads(format_json(hypotheses))["u"]["words"][0]["confidence"] == 0.877
