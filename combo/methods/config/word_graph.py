"""Settings of ``method=word_graph``. A group of systems is their names joined by ``+``."""

import re
from dataclasses import dataclass, field

from combo.common.errors import require
from combo.methods.config.discriminative import CRITERIA, CriteriaConfig
from combo.methods.config.features import FeaturesConfig
from combo.methods.config.stages import BASELINE_SYSTEMS, check_names
from combo.papers.word_graph.config import DiscreteConfig

CONTINUOUS = "continuous"  # in place of a feature's name: those of the start system
DISCRETE = ("discrete_ml", "discrete_map", "discrete_mmi")
MODELS = ("continuous_ml", "continuous_mmi", *DISCRETE)
CHOSEN = {"pair": 2, "triple": 3}  # the groups that the mismatch rate chooses, and their sizes
_PAIRS = [(0, 1), (0, 2), (0, 3), (1, 2), (1, 4), (1, 3), (4, 3)]  # of Table 3
_MMI_PAIR = "continuous_mmi+discrete_mmi"
_CANDIDATES = ["continuous_mmi", "discrete_mmi", "gammatone_mmi", "plp_mmi"]


@dataclass
class WordGraphConfig(FeaturesConfig, CriteriaConfig):
    criterion: str = "mpe"  # of continuous_mmi and FEATURE_mmi: any of method=discriminative
    discrete: DiscreteConfig = field(default_factory=DiscreteConfig)
    discrete_features: str = "auto"  # a feature, or continuous to share those models' own
    discrete_mmi_start: str = "continuous"  # the Gaussians after criterion, made discrete; or map
    discrete_competitors: str = "words"  # or phones, in the lattices of discrete_mmi
    first_pass_order: int = 2  # of the LM that makes the word graphs
    others: dict[str, str] = field(default_factory=dict)  # more systems, as +method.others.NAME=DIR
    unions: list[str] = field(
        default_factory=lambda: [f"{MODELS[a]}+{MODELS[b]}" for a, b in _PAIRS] + [*CHOSEN]
    )
    # Made for a pair or triple, which is chosen among these and all that other unions name.
    candidates: list[str] = field(default_factory=lambda: list(_CANDIDATES))
    # How many times as much as each other member a union's best one counts. Dev chooses.
    best_shares: list[float] = field(default_factory=lambda: [1.0])
    # The unions that each member also rescores alone.
    single_rescorers: list[str] = field(default_factory=lambda: [_MMI_PAIR])

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("start", [self.start], BASELINE_SYSTEMS)
        check_names("criterion", [self.criterion], CRITERIA)
        check_names("discrete_features", [self.discrete_features], self._discrete_choices)
        check_names("discrete_mmi_start", [self.discrete_mmi_start], ("continuous", "map"))
        check_names("discrete_competitors", [self.discrete_competitors], ("words", "phones"))
        require(self.first_pass_order > 0, "method.first_pass_order must be at least 1.")
        require(min(self.best_shares, default=0) > 0, "method.best_shares must be above 0.")
        for name in self.others:
            require(
                re.fullmatch(r"\w{1,40}", name) and name not in (*MODELS, *CHOSEN),
                f"method.others.{name} needs a new name of letters, digits and underscores.",
            )
        self._check_groups()
        self.check_unread(self._features_read())
        unused = set(self.others) - set(self.members)
        require(not unused, f"No group of method.unions has {', '.join(sorted(unused))}.")

    @property
    def members(self) -> list[str]:
        named = {name for group in self.unions + self.single_rescorers for name in group.split("+")}
        if named & set(CHOSEN):
            # Other features need an LDA, so that after an earlier start no default has them.
            is_default = self.candidates == _CANDIDATES and not self._has_lda
            named |= set(self.candidates) & set(MODELS) if is_default else set(self.candidates)
        return [name for name in self._known if name in named]

    @property
    def continuous_systems(self) -> dict[str, tuple[str, bool]]:
        """By name: the feature, and whether ``criterion`` trains the system."""
        systems = {"continuous_ml": (CONTINUOUS, False), "continuous_mmi": (CONTINUOUS, True)}
        for feature in self.known_features:
            systems |= {feature: (feature, False), f"{feature}_mmi": (feature, True)}
        return systems

    def discrete_source(self, fine_tuning: bool) -> str:
        """The feature whose Gaussians the discrete models start from."""
        if self.discrete_features != "auto":
            return self.discrete_features
        return "gammatone" if self._has_lda and not fine_tuning else CONTINUOUS

    def unused(self, fine_tuning: bool) -> list[str]:
        return super().unused(fine_tuning) + ["start"] * fine_tuning

    @property
    def _known(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*MODELS, *self.others, *self.continuous_systems]))

    @property
    def _discrete_choices(self) -> tuple[str, ...]:
        return ("auto", CONTINUOUS, *self.known_features)

    @property
    def _has_lda(self) -> bool:
        return self.start in ("lda", "sat")

    def _features_read(self) -> set[str]:
        own = set(self.members) - set(self.others)
        read = {self.continuous_systems[name][0] for name in own - set(DISCRETE)}
        if own & set(DISCRETE):
            read.add(self.discrete_source(fine_tuning=False))
        return read - {CONTINUOUS}

    def _check_groups(self) -> None:
        require(self.unions, "method.unions needs at least one group of systems.")
        for key in ("unions", "single_rescorers", "candidates"):
            setattr(self, key, self.with_names(getattr(self, key)))
            for group in getattr(self, key):
                require(isinstance(group, str), f"method.{key} must be like [a+b,a+c].")
                if key != "unions" or group not in CHOSEN:
                    check_names(key, names := group.split("+"), self._known)
                    require(len(set(names)) == len(names), f"method.{key} names a system twice.")
        check_names("candidates", self.candidates, self._known)
        sizes = [CHOSEN[group] for group in self.unions if group in CHOSEN]
        require(
            sizes or self.candidates == _CANDIDATES,
            "method.candidates is set, but method.unions has neither pair nor triple.",
        )
        require(
            max(sizes, default=0) <= len(self.members),
            "method.candidates has too few systems for the pair or triple of method.unions.",
        )
