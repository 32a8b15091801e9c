"""From the words of a command line to a checked config."""

import re
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from combo.common.errors import ComboError, require

_PATH_KEYS = {"out", "checkpoint", "audio", "ref", "hyp", "rescore_lm", "init", "supervision"}
_PATH_KEYS |= {"corpus.root", "corpus.lexicon", "corpus.lm", "corpus.text"}
_PATH_KEYS |= {"lexicon", "text", "lm", "grammar"}
_PATH_LIST_KEYS = {"inputs"}
_LIST_ITEM = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]+?)\s*(?:,|$)""")


def as_text(arguments: Sequence[str]) -> list[str]:
    """Quote paths, since Hydra's grammar refuses non-Latin letters, brackets and ``=``.

    Values that are quoted already stay as they are, as do ``null`` and the lists of a sweep.
    """
    is_sweep = bool({"-m", "--multirun"} & set(arguments))

    def quoted(argument: str) -> str:
        key, _, value = argument.partition("=")
        if key in _PATH_LIST_KEYS and value.startswith("[") and value.endswith("]"):
            lists = value[1:-1].split("],[") if is_sweep else [value[1:-1]]
            return f"{key}=" + ",".join(map(_path_list, lists))
        is_path = key in _PATH_KEYS or key.lstrip("+").startswith("method.others.")
        if not is_path or value in ("", "null") or _is_quoted(value):
            return argument
        parts = value.split(",") if is_sweep else [value]
        return f"{key}=" + ",".join(map(_quote, parts))

    return [quoted(argument) for argument in arguments]


def _is_quoted(value: str) -> bool:
    return value[0] == value[-1] in "'\""


def _quote(value: str) -> str:
    return QuotedString(value, Quote.single).with_quotes()


def _path_list(items: str) -> str:
    """Commas part the paths, so one that holds a comma must come quoted."""
    paths = (each if _is_quoted(each) else _quote(each) for each in _LIST_ITEM.findall(items))
    return f"[{','.join(paths)}]"


def typed(settings: DictConfig) -> Any:
    """The dataclass that ``settings`` fills, with every value checked."""
    try:
        _refuse_unknown(settings, "")
        return OmegaConf.to_object(settings)
    except MissingMandatoryValue as error:
        raise ComboError(f"{error.full_key}=... must be given.") from error
    except OmegaConfBaseException as error:
        raise ComboError(f"{error.full_key}: {str(error).splitlines()[0]}") from error


def _refuse_unknown(settings: DictConfig, prefix: str) -> None:
    """Hydra lets ``+key=value`` add any key, which nothing would then read."""
    schema: Any = OmegaConf.get_type(settings)
    known = {field.name for field in fields(schema)}
    for key, value in settings.items_ex(resolve=False):
        require(key in known, f"{prefix}{key!s} is not a setting. --help lists them.")
        if isinstance(value, DictConfig) and OmegaConf.get_type(value) is not dict:
            _refuse_unknown(value, f"{prefix}{key!s}.")
