"""The manual's plain PyTorch loop runs as it is printed, but smaller."""

import re

import torch

import combo
from tests.test_docs import DOCS


def test_the_loop_trains_a_network_that_decodes_with_no_factor(
    demo_run, demo_root, tmp_path, monkeypatch
):
    page = (DOCS / "training-loop.md").read_text()
    code, with_lhotse_sampler = re.findall(r"```python\n(.*?)```", page, re.S)
    if torch.__version__ >= "2.1":  # lhotse's samplers need that
        code += with_lhotse_sampler
    for printed, smaller in [
        ("width=256, depth=6", "width=64, depth=2"),
        ("load_corpus(root), 6", "load_corpus(root), 2"),
        ("first=500), count=200", "first=100), count=100"),
        ("batch_sampler()", "batch_sampler(600)"),
        ("hybrid.tune(corpus.dev)", "hybrid.tune(corpus.dev, acoustic_scale=False)"),
    ]:
        assert printed in code
        code = code.replace(printed, smaller)
    names = {"checkpoint": demo_run / "systems" / "lda", "root": demo_root}
    monkeypatch.chdir(tmp_path)
    exec(code, names)

    untuned = names["system"].with_emissions(names["network"], names["states"])
    assert combo.evaluate(untuned, names["corpus"].test).wer < 15
    assert not names["loss"].masked
