import subprocess
import sys


def test_a_mistake_in_a_job_of_the_submitit_launcher_is_told_without_a_traceback(
    combo_command, tmp_path
):
    files = [f"ref={tmp_path / 'absent.txt'}", f"hyp={tmp_path / 'absent.txt'}"]
    launcher = ["hydra/launcher=submitit_local", f"hydra.sweep.dir={tmp_path}", "--multirun"]
    alone = combo_command("score", *files, fails=True).stderr
    assert "absent.txt" in alone
    assert alone in combo_command("score", *files, *launcher, fails=True).stderr


def test_torch_is_hidden_from_the_garbage_collector_whichever_step_imports_it(tmp_path):
    """Otherwise a short command spends a fifth of its time in collections."""
    (tmp_path / "text").write_text("u a")
    code = (
        "import gc, sys; from combo.cli.main import main; main(); torch = sys.modules.get('torch');"
        "sys.exit(bool(torch) and any(item is torch.nn.Module for item in gc.get_objects()))"
    )
    files = [f"{side}={tmp_path / 'text'}" for side in ("ref", "hyp")]
    subprocess.run([sys.executable, "-c", code, "score", *files], check=True, capture_output=True)
