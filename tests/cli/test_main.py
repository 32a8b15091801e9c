def test_a_mistake_in_a_job_of_the_submitit_launcher_is_told_without_a_traceback(
    combo_command, tmp_path
):
    files = [f"ref={tmp_path / 'absent.txt'}", f"hyp={tmp_path / 'absent.txt'}"]
    launcher = ["hydra/launcher=submitit_local", f"hydra.sweep.dir={tmp_path}", "--multirun"]
    alone = combo_command("score", *files, fails=True).stderr
    assert "absent.txt" in alone
    assert alone in combo_command("score", *files, *launcher, fails=True).stderr
