"""The examples of the manual's pages on corpora, evaluation and comparison."""

import json

from tests.test_docs import run_page


def test_the_pages_evaluate_and_compare_the_demo(demo_run, demo_root, tmp_path, monkeypatch):
    monkeypatch.setattr("combo.corpus.layouts.user_cache_folder", lambda: demo_root.parent)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "exp").mkdir()
    (tmp_path / "exp/demo").symlink_to(demo_run)
    systems, names = json.loads((demo_run / "results.json").read_text())["systems"], {}
    run_page("python.md", names)
    assert [row.wer for row in names["comparison"].runs] == [
        systems[name]["test"]["wer"] for name in ("mono", "lda")
    ]
    run_page("comparing.md", names)
    assert names["comparison"].runs[0].wer == systems["mono"]["dev"]["wer"]
