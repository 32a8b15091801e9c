"""The code in the manual runs as it is printed."""

import re
from pathlib import Path

import pytest

from combo import ComboError, load
from combo.corpus.config import CorpusConfig
from combo.corpus.loading import load_split
from combo.scoring.errors import score

DOCS = Path(__file__).parent.parent / "docs"


def test_the_fine_tuning_page_trains_systems_that_transcribe(
    demo_run, demo_root, tmp_path, monkeypatch
):
    train, test = (load_split(CorpusConfig(root=str(demo_root)), s, []) for s in ("train", "test"))
    names = {"checkpoint": demo_run / "systems" / "sat", "cuts": train}
    names["audio"] = min((demo_root / "test").rglob("*.wav"))
    monkeypatch.chdir(tmp_path)
    for code in re.findall(r"```python\n(.*?)```", (DOCS / "fine-tuning.md").read_text(), re.S):
        exec(code, names)

    references = {cut.id: cut.supervisions[0].text.split() for cut in test}
    for system in (load("tuned"), names["hybrid"]):
        heard = {key: each.text.split() for key, each in system.transcribe_cuts(test).items()}
        assert score(references, heard).wer < 20
    with pytest.raises(ComboError, match=r"emissions=Network"):
        load("hybrid")
