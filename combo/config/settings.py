"""Declare a key with its default, meaning and bounds, as Kaldi's ``opts->Register`` does.

A class of settings is a dataclass that derives from :class:`Settings`, whose fields are made by
:func:`setting` and :func:`group`. Its bounds are checked whenever it is built, and
:func:`describe` lists its keys for ``--help`` and the manual.

>>> @dataclass
... class Search(Settings):
...     beam: float = setting(13.0, "Paths this far behind the best are dropped.", above=0)
>>> try:
...     Search(beam=-1.0)
... except SettingError as error:
...     print(error)
beam=-1.0 is not allowed. It must be above 0.

A subclass changes a default as any dataclass does, and keeps the key's meaning and bounds.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import MISSING, Field, dataclass, field, fields
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast, get_args, get_origin

from combo.common.errors import ComboError

REQUIRED: Any = "???"  # OmegaConf's mark for a value that must be given

Value = TypeVar("Value")


class Bounds(NamedTuple):
    """What a value may be. Of a list, this holds for each item."""

    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None
    choices: Sequence[object] = ()

    def allows(self, value: Any) -> bool:
        """Tell whether ``value`` is within the bounds. NaN is within none."""
        if self.choices:
            return value in self.choices
        return (
            (self.above is None or value > self.above)
            and (self.at_least is None or value >= self.at_least)
            and (self.below is None or value < self.below)
            and (self.at_most is None or value <= self.at_most)
        )

    def in_words(self) -> str:
        """Return the words that follow "must be", or an empty text if anything is allowed.

        >>> Bounds(at_least=0, below=1).in_words()
        'at least 0 and below 1'
        >>> Bounds(choices=("wer", "cer", "auto")).in_words()
        'wer, cer or auto'
        """
        if self.choices:
            *others, last = map(str, self.choices)
            return f"{', '.join(others)} or {last}" if others else last
        if self.at_least is not None and self.at_most is not None:
            return f"from {self.at_least} to {self.at_most}"
        limits = {
            "above": self.above,
            "at least": self.at_least,
            "below": self.below,
            "at most": self.at_most,
        }
        return " and ".join(
            f"{word} {limit}" for word, limit in limits.items() if limit is not None
        )


class _Declaration(NamedTuple):
    """All that :func:`setting` is told of a key, apart from its default."""

    meaning: str
    bounds: Bounds = Bounds()
    nonempty: bool = False
    check: Callable[[str, Any], object] | None = None
    is_main: bool = False


def setting(
    default: Value,
    meaning: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    choices: Sequence[object] = (),
    nonempty: bool = False,
    check: Callable[[str, Any], object] | None = None,
    main: bool = False,
) -> Value:
    """Return the field of one key. To a type checker it is the default, so that is checked too.

    The bounds and ``choices`` hold for the value, or for each item of a list. They do not hold
    for None, if the field's type allows that.

    Args:
        default: The default, or :data:`REQUIRED`. Each instance gets its own copy of a list.
        meaning: Whole sentences that say what the key does, with its unit.
        nonempty: Whether an empty list or text is an error.
        check: A further check of the key's form. It gets the key's name and any value but None.
        main: Whether ``--help`` shows the key first.
    """
    bounds = Bounds(above, at_least, below, at_most, choices)
    declaration = _Declaration(meaning, bounds, nonempty, check, main)
    return cast(Value, _field(default, declaration))


def group(factory: Callable[[], Value], meaning: str) -> Value:
    """Return the field of a group of keys, such as ``decode.pruning``.

    Args:
        factory: The group's class, or a function that builds it with other defaults.
        meaning: Whole sentences that say what the group is for in this place.
    """
    return field(default_factory=factory, metadata={_Declaration: _Declaration(meaning)})


def same_as(settings: Any, name: str) -> Any:
    """Return a field with the default, meaning and bounds of a key of another class."""
    original = settings.__dataclass_fields__[name]
    metadata = {_Declaration: _declarations(settings)[name]}
    if original.default_factory is not MISSING:
        return field(default_factory=original.default_factory, metadata=metadata)
    return field(default=original.default, metadata=metadata)


def overwrite_setting() -> bool:
    """Return the field of ``overwrite``, which every verb that writes files has."""
    return setting(
        False,
        "If true, files in out that this command did not write, or that were changed since, are "
        "replaced. Copies go to combo-backups/.",
    )


class SettingError(ComboError):
    """A value that is outside its key's bounds. The message is the key, then the complaint."""

    def __init__(self, key: str, complaint: str) -> None:
        super().__init__(key, complaint)
        self.key, self.complaint = key, complaint

    def __str__(self) -> str:
        return self.key + self.complaint

    def within(self, prefix: str) -> "SettingError":
        """Return this error for the same key in the group ``prefix``, such as ``method.lda.``."""
        return SettingError(prefix + self.key.rpartition(".")[2], self.complaint)


@dataclass
class Settings:
    """The base of all classes of settings, which checks each key as the class is built.

    A subclass has a ``__post_init__`` only for checks that relate several keys, and calls this one.
    """

    # What errors put before a key's name, if the class has a usual place among the settings. The
    # command line knows the true place, and names that.
    key_prefix = ""

    def __post_init__(self) -> None:
        settings: type = type(self)
        optional = _optional_keys(settings)
        for name, declaration in _declarations(settings).items():
            value = getattr(self, name)
            if value is not REQUIRED and (value is not None or name not in optional):
                _check(self.key_prefix + name, value, declaration)

    def is_default(self, name: str) -> bool:
        """Tell whether the key or group ``name`` is as this class has it by default."""
        return getattr(self, name) == _default(self.__dataclass_fields__[name])


class Key(NamedTuple):
    """One key, or one group of keys, as ``--help`` and the manual show it."""

    name: str  # with dots, as on the command line
    default: Any  # which is REQUIRED if there is none
    meaning: str
    bounds: str  # in sentences, or empty
    is_main: bool
    is_group: bool

    @property
    def is_required(self) -> bool:
        return isinstance(self.default, str) and self.default == REQUIRED


def describe(settings: type[Settings] | Settings, prefix: str = "") -> Iterator[Key]:
    """Yield every key of a class of settings, with each group before its own keys.

    Args:
        settings: The class, or an instance whose values stand for the defaults.
        prefix: What to put before each name, such as ``method.``.
    """
    settings_class: type = settings if isinstance(settings, type) else type(settings)
    declarations = _declarations(settings_class)
    for member in fields(settings):
        default = _default(member) if isinstance(settings, type) else getattr(settings, member.name)
        declaration = declarations.get(member.name, _Declaration(""))
        bounds = _bounds_in_sentences(declaration, is_list=_is_list_type(member.type))
        name, is_group = prefix + member.name, isinstance(default, Settings)
        yield Key(name, default, declaration.meaning, bounds, declaration.is_main, is_group)
        if is_group:
            yield from describe(default, f"{name}.")


def _field(default: object, declaration: _Declaration) -> Any:
    metadata = {_Declaration: declaration}
    if isinstance(default, list | dict):
        return field(default_factory=lambda: deepcopy(default), metadata=metadata)
    return field(default=default, metadata=metadata)


def _default(member: Field) -> Any:
    return member.default if member.default_factory is MISSING else member.default_factory()


@cache
def _declarations(settings: type) -> dict[str, _Declaration]:
    """Return each key's declaration, from the nearest class that does more than set a default."""
    declarations = {}
    for ancestor in reversed(settings.__mro__):
        members = vars(ancestor).get("__dataclass_fields__", {})
        for name, member in members.items():
            if _Declaration in member.metadata:
                declarations[name] = member.metadata[_Declaration]
    return declarations


@cache
def _optional_keys(settings: type) -> set[str]:
    return {
        member.name
        for member in fields(settings)
        if member.type is Any or type(None) in get_args(member.type)
    }


def _is_list_type(annotation: object) -> bool:
    return any(get_origin(kind) is list for kind in (annotation, *get_args(annotation)))


def _check(key: str, value: Any, declaration: _Declaration) -> None:
    bounds = declaration.bounds
    if declaration.nonempty and not value:
        raise SettingError(key, " must not be empty.")
    if isinstance(value, Sequence) and not isinstance(value, str):
        for item in value:
            if not bounds.allows(item):
                rule = "must be of" if bounds.choices else "needs values"
                raise SettingError(key, f" {rule} {bounds.in_words()}, and cannot hold {item}.")
    elif not bounds.allows(value):
        raise SettingError(key, f"={value} is not allowed. It must be {bounds.in_words()}.")
    if declaration.check is not None:
        declaration.check(key, value)


def _bounds_in_sentences(declaration: _Declaration, is_list: bool) -> str:
    sentences = []
    if words := declaration.bounds.in_words():
        sentences.append(f"{'Each' if is_list else 'It'} must be {words}.")
    if declaration.nonempty and is_list:
        sentences.append("The list must not be empty.")
    return " ".join(sentences)
