import json

from combo.checkpoints.runs import find_checkpoint


def test_a_run_means_its_best_system_on_dev_that_was_not_dropped(tmp_path):
    rates = {"sat": 30.0, "best_union": 20.0, "best_fusion": 19.9}
    results = {
        "systems": {name: {"dev": {"wer": rate}} for name, rate in rates.items()},
        "steps": {"best_union": {"kept": True}, "best_fusion": {"kept": False}},
    }
    (tmp_path / "results.json").write_text(json.dumps(results))
    for name in rates:
        (tmp_path / "systems" / name).mkdir(parents=True)
        (tmp_path / "systems" / name / "system.json").touch()
    for expected in ("best_union", "sat", "best_fusion"):  # as each is deleted
        checkpoint = find_checkpoint(tmp_path)
        assert checkpoint.name == expected
        (checkpoint / "system.json").unlink()
