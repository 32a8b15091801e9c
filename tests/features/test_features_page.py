"""The code in the manual's page on features runs as it is printed."""

import json
import re
import shlex

from tests.conftest import QUICK
from tests.test_docs import DOCS


def test_an_extractor_of_whole_waveforms_trains_a_system(
    combo_command, demo_root, demo_copy, tmp_path
):
    page = (DOCS / "features.md").read_text().replace("\\\n", "")
    code = "".join(re.findall(r"```python\n(.*?)```", page, re.S))
    (tmp_path / "my_features.py").write_text(code)
    (line,) = re.findall(r"^combo (.*my_features.*)", page, re.M)
    words = [re.sub(r"=exp\b", f"={demo_copy}", word) for word in shlex.split(line)]
    combo_command(*words, f"corpus.root={demo_root}", *QUICK, PYTHONPATH=str(tmp_path))
    results = json.loads((demo_copy / "results.json").read_text())
    assert results["systems"]["shared_filters"]["test"]["wer"] < 30
