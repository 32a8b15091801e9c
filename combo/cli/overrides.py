"""From the words of a command line to a checked config."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from combo.common.errors import ComboError, require

_PATH_KEYS = {"out", "checkpoint", "audio", "ref", "hyp", "rescore_lm", "init", "supervision"}
_PATH_KEYS |= {"corpus.root", "corpus.lexicon", "corpus.lm"}


def as_text(arguments: Sequence[str]) -> list[str]:
    """Quote paths, since Hydra's grammar refuses non-Latin letters, brackets and ``=``.

    Values that are quoted already stay as they are, as do ``null`` and the lists of a sweep.
    """
    is_sweep = bool({"-m", "--multirun"} & set(arguments))

    def quoted(argument: str) -> str:
        key, _, value = argument.partition("=")
        if key not in _PATH_KEYS or value in ("", "null") or value[0] == value[-1] in "'\"":
            return argument
        parts = value.split(",") if is_sweep else [value]
        return f"{key}=" + ",".join(
            QuotedString(each, Quote.single).with_quotes() for each in parts
        )

    return [quoted(argument) for argument in arguments]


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
        if isinstance(value, DictConfig):
            _refuse_unknown(value, f"{prefix}{key!s}.")
