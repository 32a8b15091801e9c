"""The ``corpus.*`` settings: which corpus to read, and how its files and its spelling are read.

Some keys take one name or a list of them. :func:`tier_names`, :func:`noise_patterns` and
:func:`digraph_names` give those as lists.
"""

import difflib
import logging
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args, get_origin, get_type_hints

from combo.common.errors import ComboError, require
from combo.common.text import check_encoding
from combo.config.settings import Settings, setting

log = logging.getLogger(__name__)

_DOWNLOADED = ("an4", "mini_librispeech")
_COLUMN_ROLES = ("audio", "text", "speaker", "start", "end", "duration", "id", "split", "tier")
_TYPE_NAMES = {
    str: "a text or a path",
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    list[float]: "a list of numbers",
    dict[str, Any]: "a dict",
    Any: "a name or a list of them",
}


def tier_names(tiers: Any) -> list[str]:
    """Return the names in a setting such as ``corpus.tiers``.

    >>> tier_names("anna"), tier_names(["anna", 2]), tier_names(None)
    (['anna'], ['anna', '2'], [])
    """
    error = "corpus.tiers must be a name or a list of them, as in 'corpus.tiers=[anna,bob]'."
    return _as_list(tiers, (str, int), error)


def noise_patterns(noise: Any) -> list[str]:
    """Return the patterns in a setting such as ``corpus.noise``."""
    error = """noise must be a pattern or a list of them, as in 'corpus.noise=["(unclear)",xxx]'."""
    return _as_list(noise, (str, int), error)


def digraph_names(digraphs: Any) -> list[str]:
    """Return the groups of letters in ``corpus.digraphs``: a list, or a text with commas or spaces.

    >>> digraph_names("ng, aa")
    ['ng', 'aa']
    """
    error = "corpus.digraphs must be a list of letters, as in 'corpus.digraphs=[ng,aa]'."
    names = " ".join(_as_list(digraphs, (str,), error)).replace(",", " ").split()
    for name in names:
        require(
            len(name) > 1 and name.isprintable() and not set(name) & set("<>"),
            f"corpus.digraphs has {name!r}, which is not a group of two or more letters.",
        )
    return names


def _as_list(value: Any, item_types: tuple[type, ...], error: str) -> list[str]:
    if value is None:
        return []
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    items = list(value) if is_list else [value]
    is_mapping = hasattr(value, "keys")
    require(not is_mapping and all(isinstance(item, item_types) for item in items), error)
    return [str(item) for item in items]


def check_columns(key: str, columns: Mapping[str, Any]) -> None:
    """Refuse a role that no column of a table can have."""
    for role in columns:
        require(role in _COLUMN_ROLES, f"{key}.{role} is unknown. Use {', '.join(_COLUMN_ROLES)}.")


def check_speeds(key: str, speeds: Sequence[float]) -> None:
    """Refuse speeds that would make the same speech twice."""
    require(
        1 not in speeds and len(set(speeds)) == len(speeds),
        f"{key} are those of the copies: each once, and not 1, since the original stays.",
    )


def _check_url(key: str, url: str) -> None:
    require(url.startswith(("http://", "https://")), f"{key} must start with http:// or https://.")


def _check_letters(key: str, letters: str) -> None:
    has_control = re.search("[\x00-\x1f\x7f-\x9f]", letters)
    require(not has_control, f"{key} cannot hold a control character.")


def _check_language(key: str, language: str) -> None:
    require(
        re.fullmatch(r"[A-Za-z]{2,3}([-_][A-Za-z0-9]+)*", language),
        f"{key} must be an ISO 639 code of two or three letters, such as tr.",
    )


def _check_noise(key: str, noise: Any) -> None:
    for pattern in noise_patterns(noise):
        require(pattern.strip(), f"{key} has an empty pattern.")
        stars = re.sub(r"\\.", "", pattern).count("*")
        require(
            stars <= 2 or not pattern.strip("* "),
            f"{key}: {pattern} has more than two stars. Write \\* for a plain star.",
        )


def _check_punctuation(key: str, marks: str) -> None:
    require(
        not any(mark.isalnum() for mark in marks),
        f"{key} takes marks such as : and ', and no letters or digits.",
    )


@dataclass
class CorpusConfig(Settings):
    """Which corpus to read, and how."""

    key_prefix = "corpus."

    name: str = setting(
        "demo",
        "This is the kind of corpus, which corpus=NAME sets.",
        choices=("demo", *_DOWNLOADED, "folder"),
    )
    root: str | None = setting(
        None,
        "The corpus is in this folder, which corpus=folder needs. With null, a built-in corpus is "
        "kept in the user's cache.",
        main=True,
    )
    untranscribed: str | None = setting(
        None,
        "The recordings in this folder are labelled by the run's best system, and trained on too. "
        "Any transcripts there are not read.",
        main=True,
    )
    encoding: str | None = setting(
        None,
        "Text files that are not Unicode are read in this code page, such as cp1252. It is never "
        "guessed.",
        check=lambda _, encoding: check_encoding(encoding),
    )
    tiers: Any = setting(
        None,
        "The transcript is in the tier of this name, or in this list of tiers. With null, combo "
        "chooses them, and stops where that is unclear.",
        check=lambda _, tiers: tier_names(tiers),
    )
    columns: dict[str, Any] = setting(
        {},
        "This names the column of a table that has each role, as in {text:sentence}. "
        f"The roles are {', '.join(_COLUMN_ROLES)}. Those left out are detected.",
        check=check_columns,
    )
    transcript_suffix: str | None = setting(
        None, "Only files with this ending, such as .mb, are read as the transcripts of recordings."
    )
    channel: int | None = setting(
        None,
        "Only this channel is read, counted from 0. With null, it is the first that has speech, or "
        "in a call the speaker's own.",
        at_least=0,
    )
    allow_pipes: bool = setting(
        False, "If true, the shell commands in wav.scp and in manifests are run."
    )
    sample_rate: int | None = setting(
        None,
        "The model works at this sample rate, in hertz. With null, it is the commonest rate in "
        "training, up to 16000.",
        at_least=4000,
        at_most=192000,
    )
    lexicon: str | None = setting(None, "This lexicon file is used in place of the corpus's own.")
    lexicon_probabilities: bool | None = setting(
        None,
        "This says whether the lexicon's second column is a probability. With null, that is "
        "detected.",
    )
    lm: str | None = setting(
        None, "This ARPA file is used in place of the corpus's own language model."
    )
    lm_order: int = setting(
        3,
        "Where there is no ARPA file, an n-gram of this order is estimated.",
        at_least=1,
        at_most=5,
    )
    text: str | None = setting(
        None,
        "This file has more text for the estimated n-gram, with a sentence on each line. Its words "
        "join the lexicon.",
    )
    units: str = setting(
        "auto",
        "Speech is recognised in these units. With auto and neither a lexicon nor an ARPA file, "
        "dev chooses.",
        choices=("auto", "words", "subwords"),
    )
    guess_pronunciations: bool = setting(
        False,
        "If true, the words of training and of an ARPA file that the lexicon lacks get guessed "
        "pronunciations.",
    )
    dev_fraction: float = setting(
        0.1,
        "If the corpus has no dev split, this share of the training speech is held out as one.",
        above=0,
        below=1,
    )
    dev_seed: int = setting(0, "This seed chooses the speakers that are held out as dev.")
    hours: float | None = setting(
        None,
        "Only this many hours of speech are trained on, taken evenly from all speakers. With null, "
        "all of it is.",
        above=0,
    )
    hours_seed: int = setting(0, "This seed chooses the speech that corpus.hours keeps.")
    speeds: list[float] | None = setting(
        None,
        "The training speech gets a copy at each of these multiples of its speed, such as "
        "[0.9,1.1]. The original stays, so none may be 1.",
        at_least=0.5,
        at_most=2,
        check=check_speeds,
    )
    url: str | None = setting(
        None,
        "A built-in corpus is downloaded from this mirror, which starts with http:// or https://.",
        check=_check_url,
    )
    letters: str | None = setting(
        None,
        "These marks, such as ':!?', are letters, beside those that combo finds to be.",
        check=_check_letters,
    )
    case: str | None = setting(
        None,
        "With fold, capitals do not tell words apart, and with keep they do. With null, it is "
        "fold, or as a checkpoint has it.",
        choices=("fold", "keep"),
    )
    language: str | None = setting(
        None,
        "This ISO 639 code, such as tr, says how capitals pair with small letters.",
        check=_check_language,
    )
    noise: Any = setting(
        None,
        "This pattern, or list of patterns, matches transcribers' notes that are no words, such as "
        "[xxx,(*)].",
        check=_check_noise,
    )
    punctuation: str | None = setting(
        None,
        "These marks are not letters, however the text or the lexicon uses them.",
        check=_check_punctuation,
    )
    digraphs: Any = setting(
        None,
        "Each of these groups of letters makes one sound, as in [ng,aa].",
        check=lambda _, digraphs: digraph_names(digraphs),
    )
    letter_to_sound: str | None = setting(
        None, "This file gives the phones of letters, in the form that Elpis has."
    )
    notation: str | None = setting(
        None,
        "Set conversation if the transcripts have the marks of Jefferson or GAT 2, and plain if "
        "they only seem to.",
        choices=("plain", "conversation"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.root or self.name != "folder", "corpus=folder needs corpus.root=DIR.")
        require(self.hours or not self.hours_seed, "corpus.hours_seed needs corpus.hours.")
        require(
            self.url is None or self.name in _DOWNLOADED,
            f"corpus.url does not apply to corpus={self.name}, which is never downloaded.",
        )

    def files(self) -> list[str | None]:
        """Return the paths that these settings name."""
        return [
            self.root,
            self.untranscribed,
            self.lexicon,
            self.lm,
            self.text,
            self.letter_to_sound,
        ]


def corpus_config(keys: Mapping[str, Any]) -> CorpusConfig:
    """Return the settings that a caller in Python gives by name. A path may be a ``Path``.

    Raises:
        ComboError: A key is unknown, or its value has the wrong type or is out of bounds.
    """
    types = get_type_hints(CorpusConfig)
    values = {}
    for key, value in keys.items():
        if key not in types:
            (nearest,) = difflib.get_close_matches(key.removeprefix("corpus."), types, 1, cutoff=0)
            raise ComboError(
                f"{key} is not a setting of a corpus. The nearest is {nearest}, and "
                "'combo check --help' lists them all."
            )
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        elif isinstance(value, tuple):
            value = list(value)
        require(
            _has_type(value, types[key]),
            f"corpus.{key} must be {_TYPE_NAMES[_without_none(types[key])]}, not {value!r}.",
        )
        values[key] = value
    return CorpusConfig(**values)


def _without_none(annotation: Any) -> Any:
    is_optional = type(None) in get_args(annotation)
    return get_args(annotation)[0] if is_optional else annotation


def _has_type(value: Any, annotation: Any) -> bool:
    wanted = _without_none(annotation)
    if wanted is Any or (value is None and wanted is not annotation):
        return True
    if wanted == list[float]:
        return isinstance(value, list) and all(_has_type(item, float) for item in value)
    if isinstance(value, bool):  # Python counts it as a number.
        return wanted is bool
    return isinstance(value, (int, float) if wanted is float else get_origin(wanted) or wanted)


def warn_unused(config: CorpusConfig, keys: Iterable[str], reason: str) -> None:
    """Warn that those of ``keys`` which are set have no effect. ``reason`` follows "because"."""
    defaults = CorpusConfig()
    for key in keys:
        if getattr(config, key) != getattr(defaults, key):
            log.warning("corpus.%s has no effect here, because %s.", key, reason)
