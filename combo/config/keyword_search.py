"""The settings of ``combo search``, and those by which its hits are scored and chosen."""

import math
from dataclasses import dataclass

from combo.common.errors import require
from combo.config.settings import REQUIRED, Settings, group, overwrite_setting, setting
from combo.config.verbs import CheckpointConfig

ANNOTATION_FORMATS = ("eaf", "textgrid")  # which are written as a file for each recording


def _check_finite(key: str, value: float) -> None:
    require(math.isfinite(value), f"{key}={value} must be a finite number.")


@dataclass
class HitScoring(Settings):
    """How the matches of a term become hits with scores, and which of those are returned.

    A hit's *evidence* is the sum of its matches' posteriors, each lowered for its edits. Its score
    is the logistic function of ``bias`` plus the four weights times their features. The defaults
    are those that ``SearchIndex.tune`` gave on the dev episodes of a Kichwa corpus.
    """

    key_prefix = "scoring."

    max_cost: int = setting(
        4,
        "A match may differ from its term by this much, where a wrong, missing or extra letter "
        "costs 2 and a space costs 1. Short terms get less. With 0, only exact matches are found.",
        at_least=0,
        at_most=6,
    )
    edit_penalty: float = setting(
        2.5,
        "The log of a match's posterior is lowered by this for each unit of its cost.",
        at_least=0,
        at_most=10,
    )
    bias: float = setting(-7.08, "This is added to the log odds of every hit.", check=_check_finite)
    evidence_weight: float = setting(
        0.29, "This weighs the log of a hit's evidence.", check=_check_finite
    )
    exact_weight: float = setting(
        2.97,
        "This weighs the square root of the posterior that the term is there exactly.",
        check=_check_finite,
    )
    relative_weight: float = setting(
        2.3,
        "This weighs a hit's evidence as a share of that of its term's best hit.",
        check=_check_finite,
    )
    length_weight: float = setting(
        2.47, "This weighs the log of the term's number of letters.", check=_check_finite
    )
    count_scale: float = setting(
        1.0,
        "A term's threshold takes it to be said this many times the sum of its hits' scores. A "
        "lower value gives more hits.",
        above=0,
        check=_check_finite,
    )
    sure_score: float = setting(
        0.5,
        "A hit with this score is returned even if its term's threshold is higher, as it is for a "
        "common word.",
        at_least=0,
        at_most=1,
    )


@dataclass
class KeywordSearchConfig(CheckpointConfig):
    """The settings of ``combo search``."""

    audio: str = setting(
        REQUIRED, "The recordings in this folder are searched, or this one file.", main=True
    )
    terms: str | None = setting(
        None,
        "This file has a word or a phrase on each line. A star at either end stands for any "
        "letters of the same word, as in *wasi*.",
        main=True,
    )
    encoding: str | None = setting(
        None, "The terms and the reference have this encoding. With null, they must be Unicode."
    )
    format: str = setting(
        "table",
        "The hits are given in this format. The first two are printed, and the others are written "
        "into out, as a file for each recording that has hits.",
        choices=("table", "json", *ANNOTATION_FORMATS),
        main=True,
    )
    out: str | None = setting(
        None, "With eaf or textgrid, the files are written into this folder.", main=True
    )
    overwrite: bool = overwrite_setting()
    threshold: float | None = setting(
        None,
        "All hits with at least this score are given. With null, each term gets the threshold that "
        "suits the term-weighted value.",
        at_least=0,
        at_most=1,
        main=True,
    )
    index: str | None = setting(
        None,
        "The index is kept in this file. With null, it is in combo/search in your cache folder, "
        "under a name that belongs to the checkpoint and the recordings' folder.",
    )
    update: bool = setting(
        True, "If false, the index is searched as it is, and the recordings need not be there."
    )
    channel: int | None = setting(
        None,
        "Only this channel is read, counted from 0. With null, each side of a call is searched, "
        "and one channel of any other file.",
        at_least=0,
    )
    reference: str | None = setting(
        None,
        "This CTM file has the true words of some of the recordings. The term-weighted value of "
        "the search on those is then printed, in place of the hits.",
    )
    min_letters: int = setting(
        6,
        "With a reference and no terms, its words of at least so many letters are the terms.",
        at_least=1,
    )
    tune: bool = setting(
        False, "If true, the scoring settings are tuned on the reference, and printed."
    )
    scoring: HitScoring = group(HitScoring, "These keys say how hits are scored and chosen.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.format in ANNOTATION_FORMATS:
            require(
                self.out, f"format={self.format} writes a file for each recording. Give out=DIR."
            )
            require(self.reference is None, "With a reference, format must be table or json.")
        else:
            require(
                self.out is None and not self.overwrite,
                f"format={self.format} is printed. out and overwrite are for "
                f"format={', '.join(ANNOTATION_FORMATS)}.",
            )
        require(
            self.terms or self.reference,
            "Give terms=FILE, with a word or a phrase to search for on each line.",
        )
        require(self.reference or not self.tune, "tune=true needs reference=FILE.")
        require(not self.tune or self.threshold is None, "tune=true chooses its own thresholds.")
        require(
            self.terms is None or self.is_default("min_letters"),
            "min_letters chooses terms from a reference, so it cannot be given with terms.",
        )
