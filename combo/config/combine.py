"""The settings of ``method=combine``."""

import re
from dataclasses import dataclass
from pathlib import Path

from combo.common.errors import require
from combo.config.settings import setting
from combo.config.training import MethodConfig

_TWO_FILES = re.compile(r"(.+?\.ctm(?:\.gz)?)\+(.+)", re.IGNORECASE)


def ctm_pair(member: str) -> tuple[str, ...]:
    """Return the two paths of a member that is written ``DEV.ctm+TEST.ctm``, and none of any other.

    >>> ctm_pair("a+b/dev.ctm+a+b/test.ctm"), ctm_pair("a+b")
    (('a+b/dev.ctm', 'a+b/test.ctm'), ())
    """
    match = _TWO_FILES.fullmatch(member)
    return match.groups() if match and not Path(member).expanduser().exists() else ()


def _check_members(key: str, members: list[str]) -> None:
    require(
        all(isinstance(member, str) and member for member in members),
        f"Each of {key} must be a path or an id.",
    )
    require(len(set(members)) == len(members), f"{key} names a member twice.")


@dataclass
class CombineConfig(MethodConfig):
    """Combine checkpoints, pretrained CTC models, Whisper and other recognisers' CTM files."""

    trains = False

    members: list[str] = setting(
        [],
        "These are two or more recognisers to combine. Each is a checkpoint or a run, a CTC model "
        "or Whisper by its folder or its id on the Hugging Face Hub, or another recogniser's "
        "words: DEV.ctm+TEST.ctm, one CTM of both splits, or a folder with dev.ctm and test.ctm.",
        check=_check_members,
        main=True,
    )
    language: str | None = setting(
        None,
        "Any Whisper among the members writes the language with this code, such as en. With null, "
        "it detects the language of each utterance.",
        main=True,
    )
