import logging

from combo.common.progress import ConsoleHandler


def test_a_warning_is_written_once_and_progress_every_time(capsys):
    log = logging.Logger("run")
    log.addHandler(ConsoleHandler())
    for name in ("a", "a", "b"):
        log.warning("%s did not align", name)
        log.info("Training")
    lines = [line.partition(" ")[2] for line in capsys.readouterr().err.splitlines()]
    first, second = "Warning: a did not align", "Warning: b did not align"
    assert lines == [first, "Training", "Training", second, "Training"]
