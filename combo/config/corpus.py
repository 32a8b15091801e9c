"""The ``corpus.*`` settings. This module stays light, so that ``--help`` is quick."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from combo.common.errors import require
from combo.common.text import check_encoding

log = logging.getLogger(__name__)

DOWNLOADED = ("an4", "mini_librispeech")
NAMES = ("demo", *DOWNLOADED, "folder")
UNITS = ("auto", "words", "subwords")
COLUMNS = ("audio", "text", "speaker", "start", "end", "duration", "id", "split", "tier")
CASES = ("fold", "keep")
NOTATIONS = ("plain", "conversation")


@dataclass
class CorpusConfig:
    """Which corpus to read, and how."""

    name: str = "demo"  # demo, an4, mini_librispeech or folder
    root: str | None = None  # the corpus's folder; built-in corpora default to the user's cache
    encoding: str | None = None  # code page of text files that are not Unicode, such as cp1252
    tiers: Any = None  # the name or the names of the tiers that hold the transcript
    columns: dict[str, Any] = field(default_factory=dict)  # of a table: audio, text, speaker ...
    transcript_suffix: str | None = None  # of transcripts beside audio, such as .mb
    channel: int | None = None  # counted from 0; None is the first channel that has speech
    allow_pipes: bool = False  # run the shell commands in wav.scp and in manifests
    sample_rate: int | None = None  # Hz; None is the commonest training rate, at most 16000
    lexicon: str | None = None  # a lexicon file to use instead of the corpus's own
    lexicon_probabilities: bool | None = None  # is column two a probability? None detects it
    lm: str | None = None  # an ARPA file to use instead of the corpus's own
    lm_order: int = 3  # order of the n-gram that is estimated when there is no ARPA file
    text: str | None = None  # more text for that n-gram, a sentence to a line
    units: str = "auto"  # of recognition: words, subwords, or whichever is best on dev
    guess_pronunciations: bool = False  # of training words that the lexicon lacks
    dev_fraction: float = 0.1  # share of the training speech held out when there is no dev split
    dev_seed: int = 0  # chooses the held-out speakers
    hours: float | None = None  # train on only so much speech, spread over the speakers
    hours_seed: int = 0  # chooses those hours
    speeds: list[float] | None = None  # of more copies of the training speech, such as [0.9,1.1]
    url: str | None = None  # a mirror to download from
    letters: str | None = None  # punctuation marks that are letters, such as ':!?'
    case: str | None = None  # fold, or keep if capitals tell words apart
    language: str | None = None  # a code such as tr, for the pairing of capitals and small letters
    noise: Any = None  # a pattern, or a list of them, for notes such as (unclear) and xxx
    punctuation: str | None = None  # marks that are no letters, however the text uses them
    digraphs: Any = None  # letters that make one sound, such as [ng,aa]
    letter_to_sound: str | None = None  # a file of letters and their phones, as Elpis has
    notation: str | None = None  # of transcripts: plain, or conversation for Jefferson and GAT 2

    def __post_init__(self) -> None:
        require(self.name in NAMES, f"corpus={self.name} is unknown. Choose {', '.join(NAMES)}.")
        require(self.root or self.name != "folder", "corpus=folder needs corpus.root=DIR.")
        require((self.channel or 0) >= 0, "corpus.channel must be 0 or more.")
        require(
            self.sample_rate is None or 4000 <= self.sample_rate <= 192000,
            "corpus.sample_rate must be from 4000 to 192000 (Hz).",
        )
        require(1 <= self.lm_order <= 5, "corpus.lm_order must be from 1 to 5.")
        require(self.units in UNITS, f"corpus.units must be one of {', '.join(UNITS)}.")
        require(0 < self.dev_fraction < 1, "corpus.dev_fraction must be above 0 and below 1.")
        require(self.hours is None or self.hours > 0, "corpus.hours must be above 0.")
        require(self.hours or not self.hours_seed, "corpus.hours_seed needs corpus.hours.")
        speeds = self.speeds or []
        require(
            all(0.5 <= speed <= 2 and speed != 1 for speed in speeds)
            and len(set(speeds)) == len(speeds),
            "corpus.speeds must be different factors from 0.5 to 2, and not 1: that copy stays.",
        )
        require(
            self.url is None or self.name in DOWNLOADED,
            f"corpus.url does not apply to corpus={self.name}, which is never downloaded.",
        )
        require(
            self.url is None or self.url.startswith(("http://", "https://")),
            "corpus.url must start with http:// or https://.",
        )
        check_encoding(self.encoding)
        tier_names(self.tiers)
        for role in self.columns:
            require(role in COLUMNS, f"corpus.columns.{role} is unknown. Use {', '.join(COLUMNS)}.")
        check_spelling(self.letters, self.case, self.language, self.noise, "corpus.")
        digraph_names(self.digraphs)
        require(
            not any(character.isalnum() for character in self.punctuation or ""),
            "corpus.punctuation takes marks such as : and ', and no letters or digits.",
        )
        require(
            self.notation in (None, *NOTATIONS),
            f"corpus.notation must be {' or '.join(NOTATIONS)}.",
        )

    def files(self) -> list[str | None]:
        """Return the paths that these settings name."""
        return [self.root, self.lexicon, self.lm, self.text, self.letter_to_sound]


def warn_unused(config: CorpusConfig, keys: Iterable[str], reason: str) -> None:
    """Warn of those of the ``keys`` that are set."""
    for key in keys:
        if getattr(config, key) != getattr(CorpusConfig(), key):
            log.warning("corpus.%s has no effect here, because %s.", key, reason)


def check_spelling(
    letters: str | None, case: str | None, language: str | None, noise: Any, prefix: str = ""
) -> None:
    """Refuse spelling settings that cannot be followed. Messages name them after ``prefix``."""
    require(
        not re.search("[\x00-\x1f\x7f-\x9f]", letters or ""),
        f"{prefix}letters cannot hold a control character.",
    )
    require(case in (None, *CASES), f"{prefix}case must be {' or '.join(CASES)}.")
    require(
        language is None or re.fullmatch(r"[A-Za-z]{2,3}([-_][A-Za-z0-9]+)*", language),
        f"{prefix}language must be an ISO 639 code of two or three letters, such as tr.",
    )
    for pattern in noise_patterns(noise):
        require(pattern.strip(), f"{prefix}noise has an empty pattern.")
        stars = re.sub(r"\\.", "", pattern).count("*")
        require(
            stars <= 2 or not pattern.strip("* "),
            f"{prefix}noise: {pattern} has more than two stars. Write \\* for a plain star.",
        )


def noise_patterns(noise: Any) -> list[str]:
    """The setting is one pattern, or a list of them."""
    if noise is None:
        return []
    is_list = isinstance(noise, Iterable) and not isinstance(noise, str)
    patterns = list(noise) if is_list else [noise]
    require(
        not hasattr(noise, "keys") and all(isinstance(each, str | int) for each in patterns),
        """noise must be a pattern or a list of them, as in 'corpus.noise=["(unclear)",xxx]'.""",
    )
    return [str(pattern) for pattern in patterns]


def digraph_names(digraphs: Any) -> list[str]:
    """Return the groups of letters in the setting: a list, or a text with commas or spaces."""
    is_list = isinstance(digraphs, Iterable) and not isinstance(digraphs, str)
    items = list(digraphs) if is_list else [] if digraphs is None else [digraphs]
    require(
        not hasattr(digraphs, "keys") and all(isinstance(each, str) for each in items),
        "corpus.digraphs must be a list of letters, as in 'corpus.digraphs=[ng,aa]'.",
    )
    names = [name for item in items for name in item.replace(",", " ").split()]
    for name in names:
        require(
            len(name) > 1 and name.isprintable() and not set(name) & set("<>"),
            f"corpus.digraphs has {name!r}, which is not a group of two or more letters.",
        )
    return names


def tier_names(tiers: Any) -> list[str]:
    """The setting is one name, or a list of them."""
    is_list = isinstance(tiers, Iterable) and not isinstance(tiers, str)
    names = list(tiers) if is_list else [] if tiers is None else [tiers]
    require(
        not hasattr(tiers, "keys") and all(isinstance(each, str | int) for each in names),
        "corpus.tiers must be a name or a list of them, as in 'corpus.tiers=[anna,bob]'.",
    )
    return [str(name) for name in names]
