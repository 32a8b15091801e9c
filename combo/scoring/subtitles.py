"""SubRip subtitles."""

from pathlib import Path

from combo.common.files import write_text
from combo.scoring.recordings import Annotated, phrases


def write_srt(path: Path, recording: Annotated) -> None:
    """A cue for each phrase. The format has no place for speakers."""
    runs = [run for turn in recording.turns for run in phrases(turn.words)]
    cues = (
        f"{number}\n{_time(run[0].start)} --> {_time(run[-1].end)}\n"
        f"{' '.join(word.text for word in run)}\n\n"
        for number, run in enumerate(sorted(runs, key=lambda run: run[0].start), 1)
    )
    write_text(path, "".join(cues))


def _time(seconds: float) -> str:
    minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
    return (
        f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds // 1000:02},{milliseconds % 1000:03}"
    )
