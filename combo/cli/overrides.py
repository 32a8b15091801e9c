"""From the words of a command line to a checked config."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from combo.cli.config import verbs_with_settings
from combo.cli.quoting import Quoter
from combo.common.errors import ComboError, require


def as_text(arguments: Sequence[str], verb: str | None = None) -> list[str]:
    """The arguments of ``verb``, or of any verb, with their names and paths quoted for Hydra."""
    verbs = [verb] if verb else verbs_with_settings()
    quoter = Quoter(verbs, is_sweep=bool({"-m", "--multirun"} & set(arguments)))
    return [quoter.quoted(argument) for argument in arguments]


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
