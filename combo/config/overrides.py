"""Turn the words of a command line into a verb's checked settings, on either side of Hydra.

Before Hydra reads the words, :func:`quote_arguments` quotes the names and paths among them. Its
grammar refuses non-Latin letters and most punctuation, and reads ``2019_03`` as a number, so
whatever a setting's type says is text must be quoted. Afterwards, :func:`to_dataclass` builds the
dataclass.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from combo.common.errors import ComboError, require
from combo.config.schemas import VERB_SCHEMAS, schema
from combo.config.settings import SettingError

# These patterns take the value of a word apart.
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
_MISSING = "'???'"
NOT_MISSING = "${oc.select:nothing,?}??"

# These keys are in no verb's schema, since the method is known only when Hydra has read the line.
# The arguments of a user's own parts may be of any type, so for those Hydra's grammar decides.
_UNDECLARED_TYPES = {
    "hydra": object,
    "method": object,
    "method.members": list[str],
    "method.language": str | None,
    "method.others": dict[str, str],
    "method.arguments": object,
    "method.extractors": object,
}


def quote_arguments(arguments: Sequence[str], verb: str | None = None) -> list[str]:
    """Return the arguments of ``verb``, or of any verb, with names and paths quoted for Hydra.

    >>> quote_arguments(["out=2019_03", "seed=1"], "train")
    ["out='2019_03'", 'seed=1']
    """
    verbs = [verb] if verb else list(VERB_SCHEMAS)
    quoter = _Quoter(verbs, is_sweep=bool({"-m", "--multirun"} & set(arguments)))
    return [quoter.quoted(argument) for argument in arguments]


def to_dataclass(settings: DictConfig) -> Any:
    """Return the dataclass that ``settings`` fills.

    Raises:
        ComboError: If a key is unknown or missing, or its value is not allowed.
    """
    try:
        _refuse_unknown(settings, "")
        return OmegaConf.to_object(settings)
    except SettingError as error:
        raise error.within(_faulty_group(settings)) from None
    except MissingMandatoryValue as error:
        raise ComboError(f"{error.full_key}=... must be given.") from error
    except OmegaConfBaseException as error:
        raise ComboError(f"{error.full_key}: {str(error).splitlines()[0]}") from error


def _groups(settings: DictConfig) -> Iterator[tuple[str, DictConfig]]:
    """Yield the names and contents of the groups that have a class, unlike ``corpus.columns``."""
    for key, value in settings.items_ex(resolve=False):
        if isinstance(value, DictConfig) and OmegaConf.get_type(value) is not dict:
            yield str(key), value


def _refuse_unknown(settings: DictConfig, prefix: str) -> None:
    """Refuse what Hydra lets ``+key=value`` add, which nothing would then read."""
    settings_class: Any = OmegaConf.get_type(settings)
    known = {field.name for field in fields(settings_class)}
    for key, _ in settings.items_ex(resolve=False):
        require(key in known, f"{prefix}{key!s} is not a setting. --help lists them.")
    for name, group in _groups(settings):
        _refuse_unknown(group, f"{prefix}{name}.")


def _faulty_group(settings: DictConfig) -> str:
    """Return the prefix, such as ``method.lda.``, of the innermost group that cannot be built.

    A class may serve in several places, so its own error cannot tell which one is at fault.
    """
    for name, group in _groups(settings):
        try:
            OmegaConf.to_object(group)
        except SettingError:
            return f"{name}.{_faulty_group(group)}"
    return ""


class _Quoter:
    """The quoting of the settings of some verbs. In a sweep, commas part a key's values."""

    def __init__(self, verbs: Sequence[str], is_sweep: bool) -> None:
        self._is_sweep = is_sweep
        self._types: dict[str, Any] = {}
        for verb in verbs:
            settings: type = schema(verb)
            self._types |= _types_by_key(settings)
        self._types |= _UNDECLARED_TYPES

    def quoted(self, argument: str) -> str:
        """Return ``key=value`` as Hydra must get it, and any other word as it is."""
        written, _, value = argument.partition("=")
        key = written.lstrip("+")
        is_entry = get_origin(self._types.get(key.rpartition(".")[0])) is dict
        kind = str if is_entry else self._types.get(key)
        if not value or not _holds_text(kind):
            return argument
        if is_entry or get_origin(kind) is dict:
            written = f"++{key}"  # Otherwise Hydra refuses an entry that is not there yet.
        if not self._is_sweep:
            return f"{written}={self._value(value, kind)}"
        if _SWEEP_FUNCTION.fullmatch(value):
            return f"{written}={value}"
        pattern = _ITEM if kind in (str, str | None) else _ITEM_OR_LIST
        choices = [self._value(choice, kind) for choice in pattern.findall(value)]
        return f"{written}={','.join(choices)}"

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
        texts = (
            f"'{NOT_MISSING}'" if text == _MISSING else text for text in map(self._text, items)
        )
        return f"[{','.join(texts)}]"

    def _dictionary(self, value: str) -> str:
        has_braces = value.startswith("{") and value.endswith("}")
        if not has_braces or _ENTRY.sub("", value[1:-1]):
            return value  # Hydra will say what is wrong with it.
        entries = (f"{name}:{self._text(text)}" for name, text in _ENTRY.findall(value[1:-1]))
        return f"{{{','.join(entries)}}}"

    def _text(self, value: str) -> str:
        """Return ``value`` in quotes, unless the user has quoted it for Hydra already."""
        if not re.fullmatch(_QUOTED, value):
            value = QuotedString(value, Quote.single).with_quotes()
        return _INTERPOLATION.sub(self._escaped, value)

    def _escaped(self, opening: re.Match[str]) -> str:
        """Escape the start of ``${...}``, unless it names a setting or one of Hydra's resolvers."""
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
    """Tell whether a type holds text. ``Any`` is a name or a list of them, as in ``tiers``."""
    return kind in (str, Any) or any(map(_holds_text, get_args(kind)))
