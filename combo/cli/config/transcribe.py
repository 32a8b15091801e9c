"""Settings of ``combo transcribe``."""

from dataclasses import dataclass

from omegaconf import MISSING

from combo.cli.config.common import ANNOTATION_FORMATS, CheckpointConfig, check_format
from combo.common.errors import require


@dataclass
class TranscribeConfig(CheckpointConfig):
    audio: str = MISSING
    format: str = "text"
    channel: int | None = None  # counted from 0; None is each side of a call, or else one channel
    nbest: int = 1
    out: str | None = None
    overwrite: bool = False  # replace files that are not this command's own, and keep a copy

    def __post_init__(self) -> None:
        check_format(self.format, "text", "ctm", "json", *ANNOTATION_FORMATS)
        if self.format in ANNOTATION_FORMATS:
            require(
                self.out, f"format={self.format} writes a file for each recording. Give out=DIR."
            )
        else:
            require(
                self.out is None and not self.overwrite,
                f"format={self.format} is printed. out and overwrite are for "
                f"format={', '.join(ANNOTATION_FORMATS)}.",
            )
        require((self.channel or 0) >= 0, "channel must be 0 or more.")
        require(self.nbest == 1 or self.format == "json", "nbest needs format=json.")
