import combo
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from tests.test_docs import run_page


def test_the_page_transcribes_tunes_aligns_and_writes_lattices(
    demo_run, demo_root, tmp_path, monkeypatch
):
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:4]
    path = min((demo_root / "test").rglob("*.wav"))
    text = path.with_suffix(".txt").read_text()
    names = {"checkpoint": demo_run / "systems" / "sat", "cuts": cuts, "path": path, "text": text}
    monkeypatch.chdir(tmp_path)
    run_page("recogniser.md", names)
    assert combo.load("tuned").weights.lm_weight == names["tuning"].chosen["lm_weight"]
    assert [word.text for word in names["timing"].words] == text.split()
    assert (tmp_path / "lattices" / f"{path.stem}.slf").exists()
    assert all(f"{cut.id} \n" in (tmp_path / "archive" / "all.lat").read_text() for cut in cuts)
