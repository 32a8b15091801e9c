"""Settings of ``combo align``."""

from dataclasses import dataclass
from typing import Any

from combo.cli.config.common import ANNOTATION_FORMATS, SplitConfig, check_format
from combo.common.errors import require


@dataclass
class AlignConfig(SplitConfig):
    format: Any = None  # of a file for each recording: eaf, textgrid or srt, or a list of them
    times: str = "utterance"  # from whose start the CTM files count; or recording

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.formats:
            check_format(name, *ANNOTATION_FORMATS)
        require(self.times in ("utterance", "recording"), "times must be utterance or recording.")

    @property
    def formats(self) -> list[str]:
        is_list = hasattr(self.format, "append")
        return list(self.format) if is_list else [] if self.format is None else [self.format]
