import json

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from combo.config.overrides import quote_arguments


def test_files_with_any_names_are_fused_and_the_result_is_scored(combo_command, tmp_path):
    texts = {"первый файл.ctm": "u 1 0 1 x", "lr=0.1.ctm": "u 1 0 1 a\nv 1 0 1 b"}
    texts["it's (3).ctm"] = "v 1 0 1 b\nu 1 0 1 a"
    for name, text in {**texts, "ref": "u a\nv b c"}.items():
        (tmp_path / name).write_text(text)
    inputs, out = ",".join(str(tmp_path / name) for name in texts), tmp_path / "new" / "итог.ctm"
    assert "has no words (1): v" in combo_command("fuse", f"inputs=[{inputs}]", f"out={out}").stderr
    scored = combo_command("score", f"ref={tmp_path / 'ref'}", f"hyp={out}", "format=json").stdout
    assert [json.loads(scored)[key] for key in ("words", "errors", "del")] == [3, 1, 1]

    refused = combo_command("fuse", f"inputs=[{inputs}]", f"out={out}", "vote=average", fails=True)
    assert "lr=0.1.ctm:2: the word needs a confidence" in refused.stderr


@pytest.mark.parametrize(
    ("written", "paths"),
    [
        ("[a, 'b,c' ,\"d e\"]", ["a", "b,c", "d e"]),
        ("[1,null,x[2].ctm,C:\\dir\\]", ["1", "null", "x[2].ctm", "C:\\dir\\"]),
        ("[]", []),
    ],
)
def test_each_input_stays_text(written, paths):
    assert (
        OverridesParser.create().parse_override(*quote_arguments([f"inputs={written}"])).value()
        == paths
    )


def test_lists_of_inputs_can_be_swept():
    _, argument = quote_arguments(["-m", "inputs=[é,b],[c,d=1]"])
    assert argument == "inputs=['é','b'],['c','d=1']"
