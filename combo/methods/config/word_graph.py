"""Settings of ``method=word_graph``. A group of systems is their names joined by ``+``."""

import re
from dataclasses import dataclass, field

from combo.common.errors import require
from combo.methods.config.discriminative import CRITERIA, CriteriaConfig
from combo.methods.config.features import FeaturesConfig
from combo.methods.config.stages import BASELINE_SYSTEMS, check_names
from combo.papers.word_graph.config import DiscreteConfig

MODELS = ("continuous_ml", "continuous_mmi", "discrete_ml", "discrete_map", "discrete_mmi")
_PAIRS = [(0, 1), (0, 2), (0, 3), (1, 2), (1, 4), (1, 3), (4, 3)]  # of Table 3
_MMI_PAIR = "continuous_mmi+discrete_mmi"


@dataclass
class WordGraphConfig(FeaturesConfig, CriteriaConfig):
    criterion: str = "mmi"  # of continuous_mmi: any system of method=discriminative
    discrete: DiscreteConfig = field(default_factory=DiscreteConfig)
    discrete_competitors: str = "phones"  # or words, in the lattices of discrete_mmi
    first_pass_order: int = 2  # of the LM that makes the word graphs
    others: dict[str, str] = field(default_factory=dict)  # more systems, as +method.others.NAME=DIR
    unions: list[str] = field(
        default_factory=lambda: [f"{MODELS[a]}+{MODELS[b]}" for a, b in _PAIRS]
    )
    # The unions that each member also rescores alone.
    single_rescorers: list[str] = field(default_factory=lambda: [_MMI_PAIR])
    single_judges: list[str] | None = None  # an earlier name of single_rescorers

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.single_judges is not None:
            require(
                self.single_rescorers == [_MMI_PAIR],
                "method.single_judges is another name of method.single_rescorers. Set one.",
            )
            self.single_rescorers, self.single_judges = self.single_judges, None
        check_names("start", [self.start], BASELINE_SYSTEMS)
        check_names("criterion", [self.criterion], CRITERIA)
        check_names("discrete_competitors", [self.discrete_competitors], ("words", "phones"))
        require(self.first_pass_order > 0, "method.first_pass_order must be at least 1.")
        for name in self.others:
            require(
                re.fullmatch(r"\w{1,40}", name) and name not in MODELS,
                f"method.others.{name} needs a new name of letters, digits and underscores.",
            )
        require(self.unions, "method.unions needs at least one group of systems.")
        for key in ("unions", "single_rescorers"):
            setattr(self, key, self.with_names(getattr(self, key)))
            for group in getattr(self, key):
                require(isinstance(group, str), f"method.{key} must be like [a+b,a+c].")
                check_names(key, names := group.split("+"), self._known)
                require(len(set(names)) == len(names), f"method.{key} names a system twice.")
        self.check_unread(set(self.members) - {*MODELS, *self.others})
        unused = set(self.others) - set(self.members)
        require(not unused, f"No group of method.unions has {', '.join(sorted(unused))}.")

    @property
    def members(self) -> list[str]:
        named = {name for group in self.unions + self.single_rescorers for name in group.split("+")}
        return [name for name in self._known if name in named]

    @property
    def _known(self) -> tuple[str, ...]:
        """A feature's name stands for a continuous system of it, with a tree of its own."""
        return tuple(dict.fromkeys([*MODELS, *self.others, *self.known_features]))

    def unused(self, fine_tuning: bool) -> list[str]:
        return super().unused(fine_tuning) + ["start"] * fine_tuning
