import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from combo.common.errors import ComboError

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).parent.parent / "scripts"


def test_the_pooled_gain_of_one_run_is_its_own_and_no_speech_counts_twice(demo_run, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    gain_rows = importlib.import_module("pool_gains").gain_rows
    headline = json.loads((demo_run / "results.json").read_text())["methods"]["baseline"]
    difference = headline["differences"][headline["result"]]["test"]
    own, pooled = gain_rows([demo_run])
    assert own[1:3] == [headline["baseline"], headline["result"]] and own[3:] == pooled[3:]
    figures = [float(figure) for figure in re.findall(r"[+-][\d.]+", pooled[-1])]
    assert figures == pytest.approx([difference["gain"], *difference["gain_interval"]], abs=0.06)
    with pytest.raises(ComboError, match="same speech"):
        gain_rows([demo_run, demo_run])
    with pytest.raises(ComboError, match="no results of other"):
        gain_rows([demo_run], system="other")


def test_the_benchmark_sets_combo_beside_a_peer(demo_run, demo_root):
    settings = [f"checkpoint={demo_run / 'systems' / 'lda'}", f"corpus.root={demo_root}"]
    command = [
        sys.executable,
        SCRIPTS / "benchmark.py",
        *settings,
        "seconds=10",
        "tasks=[features]",
    ]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=600)
    assert done.returncode == 0, done.stderr
    ours, theirs = (line.split() for line in done.stdout.splitlines()[-2:])
    assert (ours[:2], ours[3], theirs[1]) == (["features", "combo"], "1.00", "kaldi-native-fbank")
    assert float(theirs[3]) > 0
