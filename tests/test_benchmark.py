import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

SCRIPTS = Path(__file__).parent.parent / "scripts"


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
