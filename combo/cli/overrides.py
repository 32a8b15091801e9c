"""From the words of a command line to a checked config."""

import re
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from combo.common.errors import ComboError, require
from combo.common.files import file_stems
from combo.config.schemas import schema, verbs_with_settings
from combo.config.verbs import TrainConfig

# --- Quotes the names and paths of a command line, so that Hydra takes them as they were typed.
#
# Its grammar refuses non-Latin letters and most punctuation, and reads ``2019_03`` as a number.
# The type of each setting says whether it is text.

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_PLAIN = r"(?:\$\{[^{}]*\}|[^,])+?"
_ITEM = re.compile(rf"\s*({_QUOTED}|{_PLAIN})\s*(?:,|$)")
_ITEM_OR_LIST = re.compile(rf"\s*(\[.*?\]|\{{.*?\}}|{_QUOTED}|{_PLAIN})\s*(?:,|$)")
_ENTRY = re.compile(rf"\s*(\w+)\s*:{_ITEM.pattern}")
_SWEEP_FUNCTION = re.compile(r"(choice|glob|range|shuffle|sort|tag)\(.*\)")
_INTERPOLATION = re.compile(r"(?<!\\)\$\{(?=(?:\.*([\w.]+)(:.*)?\})?)")
_RESOLVERS = re.compile(r"oc\.\w+|hydra|now|python_version")
# Transcribers write ??? for unclear speech. To OmegaConf it means "must be given", unless it is
# pieced together inside a list.
_MISSING, _NOT_MISSING = "'???'", "'${oc.select:nothing,?}??'"

# Which method there is, and so which settings, is known only when Hydra has read the line.
_UNDECLARED = {"hydra": object, "method": object, "method.others": dict[str, str]}
# The arguments of a user's own parts may be of any type, so Hydra's grammar decides.
_UNDECLARED |= {"method.arguments": object, "method.extractors": object}


class Quoter:
    """Quotes for the settings of ``verbs``. In a sweep, commas part the values."""

    def __init__(self, verbs: Sequence[str], is_sweep: bool) -> None:
        self._is_sweep = is_sweep
        self._types: dict[str, Any] = {}
        for verb in verbs:
            self._types |= _types_by_key(schema(verb))
        self._types |= _UNDECLARED

    def quoted(self, argument: str) -> str:
        """``key=value`` as Hydra must get it. Any other word stays as it is."""
        written, _, value = argument.partition("=")
        key = written.lstrip("+")
        kind, parent = self._types.get(key), self._types.get(key.rpartition(".")[0])
        if get_origin(parent) is dict:
            kind = str
        if not value or not _holds_text(kind):
            return argument
        if dict in (get_origin(parent), get_origin(kind)):
            written = f"++{key}"  # or Hydra refuses an entry that is not there yet
        if not self._is_sweep:
            return f"{written}={self._value(value, kind)}"
        if _SWEEP_FUNCTION.fullmatch(value):
            return f"{written}={value}"
        choices = (_ITEM if kind in (str, str | None) else _ITEM_OR_LIST).findall(value)
        return f"{written}=" + ",".join(self._value(choice, kind) for choice in choices)

    def _value(self, value: str, kind: Any) -> str:
        if value == "null" and kind is not str:
            return value
        if kind in (str, str | None):
            return self._text(value)
        if get_origin(kind) is dict:
            return self._dictionary(value)
        if value.startswith("[") and value.endswith("]"):
            return self._list(_ITEM.findall(value[1:-1]))
        if kind is not Any:
            return value
        return self._list([value]) if self._text(value) == _MISSING else self._text(value)

    def _list(self, items: list[str]) -> str:
        texts = (_NOT_MISSING if text == _MISSING else text for text in map(self._text, items))
        return f"[{','.join(texts)}]"

    def _dictionary(self, value: str) -> str:
        if value[0] + value[-1] != "{}" or _ENTRY.sub("", value[1:-1]):
            return value  # and Hydra says what is wrong with it
        entries = (f"{name}:{self._text(text)}" for name, text in _ENTRY.findall(value[1:-1]))
        return f"{{{','.join(entries)}}}"

    def _text(self, value: str) -> str:
        """Text that the user has quoted for Hydra keeps its quotes."""
        if not re.fullmatch(_QUOTED, value):
            value = QuotedString(value, Quote.single).with_quotes()
        return _INTERPOLATION.sub(self._escaped, value)

    def _escaped(self, opening: re.Match[str]) -> str:
        """``${...}`` is text, unless it names a setting or one of Hydra's resolvers."""
        name, arguments = opening[1] or "", opening[2]
        is_known = _RESOLVERS.fullmatch(name) if arguments else name.split(".")[0] in self._types
        return "${" if is_known else "\\${"


@cache
def _types_by_key(settings: type, prefix: str = "") -> dict[str, Any]:
    types = {}
    for name, kind in get_type_hints(settings).items():
        types[prefix + name] = kind
        if isinstance(kind, type) and is_dataclass(kind):
            types |= _types_by_key(kind, f"{prefix}{name}.")
    return types


def _holds_text(kind: Any) -> bool:
    """A setting of any type is a name or a list of names, as ``corpus.tiers`` is."""
    return kind in (str, Any) or any(map(_holds_text, get_args(kind)))


# --- From the words of a command line to a checked config.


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


# --- The folder of each job of a sweep whose jobs would all write to one ``out``.

_PUNCTUATION = re.compile(r"[^\w.+-]+")


def in_own_folder(
    config: TrainConfig, settings: DictConfig, arguments: Sequence[str]
) -> TrainConfig:
    """Return the settings of a job, with a folder in ``out`` that is named after what is swept.

    All jobs keep the cache of ``out``. Those that differ only in their method share a folder, since
    their systems have different names. So do those of a sweep that varies ``out`` itself.

    Args:
        arguments: The words of the command line, which has the sweep.
    """
    job = HydraConfig.get()
    if job.mode != RunMode.MULTIRUN or OmegaConf.is_interpolation(settings, "out"):
        return config
    parser = OverridesParser.create()
    given = parser.parse_overrides([word for word in arguments if "=" in word and word[0] != "-"])
    fixed = {override.key_or_group for override in given if not override.is_sweep_override()}
    swept = {
        override.key_or_group: override.value()
        for override in parser.parse_overrides(list(job.overrides.task))
        if override.key_or_group not in {*fixed, "method"}
    }
    if not swept or "out" in swept:
        return config
    parts = (
        f"{key}-{_PUNCTUATION.sub('_', str(value)).strip('_')}" for key, value in swept.items()
    )
    (name,) = file_stems(["_".join(parts)])
    out = Path(config.out)
    return replace(config, out=str(out / name), cache=config.cache or str(out / "cache"))
