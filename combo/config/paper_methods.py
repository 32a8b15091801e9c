"""Settings of ``method=bagging``."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

from combo.common.errors import require
from combo.config.chain import DescentConfig, LossConfig, MaskConfig, TdnnConfig
from combo.config.decoding import Pruning
from combo.config.features import EncoderConfig, LpccConfig, PlpConfig
from combo.config.fusion import FUSION_NAMES
from combo.config.methods import (
    BASELINE_SYSTEMS,
    CRITERIA,
    CriteriaConfig,
    FeaturesConfig,
    HybridConfig,
    PretrainedConfig,
    check_names,
)
from combo.config.papers import (
    MERGE_CRITERIA,
    OCCUPANCY_POWER,
    REFINEMENTS,
    DiscreteConfig,
    NetworkConfig,
    RefinementConfig,
    RetrainingConfig,
    SpifConfig,
    SubsetConfig,
    ThetaConfig,
)
from combo.config.training import PcaConfig

# --- Settings of ``method=bagging``.

RESTRUCTURED = (*MERGE_CRITERIA, *REFINEMENTS)


@dataclass
class BaggingConfig(CriteriaConfig):
    systems: list[str] = field(default_factory=lambda: ["average", *RESTRUCTURED])
    start: str = "lda"  # or sat. That stage's settings give the ordinary model and the usual size
    # Multiples of the usual states and Gaussians, from which the two sides each choose on dev.
    tree_scales: list[float] = field(default_factory=lambda: [0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8])
    size_scales: list[float] = field(default_factory=lambda: [0.25, 0.5, 1.0, 2.0, 4.0, 8.0])
    states: int | None = None  # of the subsets' tree, if dev is not to choose it
    subsets: SubsetConfig = field(default_factory=SubsetConfig)
    criterion: str = "entropy"  # of the merges before a refinement, and of all other sizes
    occupancy_power: float = OCCUPANCY_POWER  # merges weigh as a state's frames to this power
    refine: RefinementConfig = field(default_factory=RefinementConfig)
    sizes: list[int] = field(default_factory=list)  # other numbers of Gaussians to cut
    discriminative: list[str] = field(default_factory=list)  # such as bmmi, fmmi_bmmi, fmpe_mpe
    discriminative_start: str | None = None  # one of systems; null is the best on dev

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("systems", self.systems, ("average", *RESTRUCTURED))
        require(self.restructured, "method.systems needs a system other than average.")
        check_names("start", [self.start], ("lda", "sat"))
        check_names("criterion", [self.criterion], MERGE_CRITERIA)
        if self.discriminative:
            check_names("discriminative", self.discriminative, CRITERIA)
        if self.discriminative_start is not None:
            check_names("discriminative_start", [self.discriminative_start], self.restructured)
        for key in ("tree_scales", "size_scales"):
            require(
                getattr(self, key) and all(0 < scale < 1000 for scale in getattr(self, key)),
                f"method.{key} needs at least one factor, and each from above 0 to 1,000.",
            )
        require(self.states is None or self.states > 0, "method.states must be at least 1.")
        require(0 <= self.occupancy_power <= 1, "method.occupancy_power must be from 0 to 1.")
        require(min(self.sizes, default=1) > 0, "method.sizes must be at least 1.")

    @property
    def restructured(self) -> tuple[str, ...]:
        """The systems of the ordinary model's size."""
        return tuple(name for name in RESTRUCTURED if name in self.systems)

    def unused(self, fine_tuning: bool) -> list[str]:
        require(
            not fine_tuning,
            "method=bagging trains its own transforms and tree, so it takes no init. "
            "'combo restructure' shrinks a checkpoint.",
        )
        return super().unused(fine_tuning)


# --- Settings of ``method=exponential``.

POSTERIOR_FLOOR = 1e-3
SCORE_SCALE = 0.75  # posteriors spread the scores, and the usual beams would lose the best path
EXPONENTIAL_RIVALS = ("gmm", "rover", "nbest_rover", "product", "cross")


@dataclass
class ExponentialConfig(CriteriaConfig):
    start: str = "sat"
    criterion: str = "mpe"  # of the Gaussian system: none, or a system of method=discriminative
    mllr_classes: int = 16
    score_scale: float = SCORE_SCALE  # of every system's log-likelihoods, the baseline's too
    first_pass: Pruning = field(default_factory=Pruning)  # the search that SPIF reads
    posteriors: list[str] = field(default_factory=lambda: ["spif", "network"])
    floor: float = POSTERIOR_FLOOR
    spif: SpifConfig = field(default_factory=SpifConfig)
    network: NetworkConfig = field(
        default_factory=lambda: NetworkConfig(targets="phones", bottleneck=0, epochs=4)
    )
    theta: ThetaConfig = field(default_factory=ThetaConfig)
    thresholds: list[float] = field(default_factory=lambda: [0.5, 1.0, 2.0, 3.0, 4.0])
    lower_bounds: list[float] = field(default_factory=lambda: [0.0])  # both are of Model 1
    max_theta: float = 100.0  # of Model 2
    theta_scales: list[float] = field(default_factory=lambda: [0.1, 0.3, 1.0])  # likewise
    rivals: list[str] = field(
        default_factory=lambda: list(EXPONENTIAL_RIVALS)
    )  # on the first of posteriors
    gmm_variance_floor: float = 0.2  # of the rival, as a share of the variance of all frames
    weights: list[float] = field(default_factory=lambda: [0.9, 0.8, 0.7, 0.6, 0.5, 0.4])

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("start", [self.start], BASELINE_SYSTEMS)
        check_names("criterion", [self.criterion], ("none", *CRITERIA))
        check_names("posteriors", self.posteriors, ("spif", "network"))
        check_names("rivals", self.rivals or ["gmm"], EXPONENTIAL_RIVALS)
        for name in {"spif", "network"} - set(self.posteriors):
            is_default = getattr(self, name) == getattr(ExponentialConfig(), name)
            require(is_default, f"method.{name} is set, but method.posteriors lacks {name}.")
        for name in ("mllr_classes", "score_scale"):
            require(getattr(self, name) > 0, f"method.{name} must be above 0.")
        for name in ("floor", "gmm_variance_floor"):
            require(0 < getattr(self, name) < 1, f"method.{name} must be between 0 and 1.")
        if not self.first_pass.lattice_beam and self.spif.dictionary == "auto":
            self.spif = replace(self.spif, dictionary="gaussians")
        require(
            self.first_pass.lattice_beam > 0
            if self.spif.reads_lattices
            else self.first_pass.lattice_beam in (0, Pruning.lattice_beam),
            "method.first_pass.lattice_beam goes with spif.dictionary=lattice, which needs one.",
        )
        require(
            min(min(each, default=0) for each in (self.thresholds, self.theta_scales)) > 0
            and self.max_theta > 0,
            "method: thresholds, theta_scales and max_theta must be above 0.",
        )
        require(
            self.lower_bounds and all(-1 <= low <= 0 for low in self.lower_bounds),
            "method.lower_bounds must be from -1 to 0.",
        )
        require(
            self.weights and all(0 < weight < 1 for weight in self.weights),
            "method.weights must be between 0 and 1.",
        )

    def unused(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone", "sat", "start"] if fine_tuning else ["map"]


# --- Settings of ``method=feature_bootstrap``.

BOOTSTRAP_RIVALS = ("wide", "independent", "rover")


@dataclass
class FeatureBootstrapConfig(FeaturesConfig, CriteriaConfig):
    features: list[str] = field(default_factory=lambda: ["mfcc", "plp", "lpcc"])  # primary first
    plp: PlpConfig = field(default_factory=lambda: PlpConfig(cepstra=19))
    lpcc: LpccConfig = field(default_factory=lambda: LpccConfig(cepstra=19))
    splice: int = 4  # frames on either side, in place of lda.splice for all but the primary
    retraining: RetrainingConfig = field(default_factory=RetrainingConfig)
    criterion: str = "mpe"  # of each stream: none, or a system of method=discriminative
    powers: list[float] = field(default_factory=lambda: [2.0, 3.0])  # p, for weights by state
    totals: list[float] | None = None  # K for each power; null takes streams ** (1 - p)
    weight_iterations: int = 2
    rivals: list[str] = field(default_factory=lambda: list(BOOTSTRAP_RIVALS))

    def __post_init__(self) -> None:
        super().__post_init__()
        self.features = self.with_names(self.features)
        self.check_features("features", self.features)
        self.check_unread(self.features)
        require(len(self.features) > 1, "method.features needs at least two features.")
        require(
            "wide" not in self.rivals or f"wide_{self.features[0]}" not in self.features,
            f"method.features: wide_{self.features[0]} is the name of a rival. Choose another.",
        )
        require(self.splice >= 0, "method.splice must not be negative.")
        check_names("criterion", [self.criterion], ("none", *CRITERIA))
        check_names("rivals", self.rivals or ["rover"], BOOTSTRAP_RIVALS)
        require(
            all(power > 1 for power in self.powers) and self.weight_iterations > 0,
            "method: powers must be above 1, and weight_iterations above 0.",
        )
        require(
            self.totals is None
            or (len(self.totals) == len(self.powers) and all(total > 0 for total in self.totals)),
            "method.totals needs one value above zero for each of method.powers.",
        )

    def constraints(self) -> list[tuple[float, float]]:
        """Each (p, K). By default, equal weights of one in all meet the constraint."""
        totals = self.totals or [len(self.features) ** (1 - power) for power in self.powers]
        return list(zip(self.powers, totals, strict=True))

    def unused(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone"] if fine_tuning else ["map"]


# --- Settings of ``method=tandem``. A group of features is their names joined by ``+``.

_ALL = "mfcc+plp+gammatone"


@dataclass
class NetworkFeaturesConfig(FeaturesConfig):
    """Of one tandem system."""

    adapted_inputs: bool = True  # with start=sat, a network reads features after LDA and fMLLR
    retraining: RetrainingConfig = field(default_factory=RetrainingConfig)  # of those but MFCC
    score_scale: float = 0.4  # of a tandem system's log-likelihoods
    network: NetworkConfig = field(default_factory=NetworkConfig)
    pca: PcaConfig = field(default_factory=PcaConfig)

    def unused(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone"] if fine_tuning else ["map"]


@dataclass
class TandemConfig(NetworkFeaturesConfig):
    singles: list[str] = field(default_factory=lambda: _ALL.split("+"))  # with a system each
    by_lda: list[str] = field(default_factory=lambda: ["mfcc+gammatone"])  # groups
    by_network: list[str] = field(default_factory=lambda: ["mfcc", _ALL])
    by_lattices: list[str] = field(default_factory=lambda: [_ALL])
    fusions: list[str] = field(default_factory=lambda: ["frame_wer", "consensus"])
    voicing: bool = False  # append voicedness to the input of every LDA
    joint_dimension: int | None = None  # of the LDA of a group; null is lda.dimension
    mllr_classes: int = 16  # zero turns MLLR off
    joint_variance: float = 0.95  # the share of a group's that a PCA keeps before its LDA

    def __post_init__(self) -> None:
        read: list[str] = []
        for key, least in [("singles", 1), ("by_lda", 2), ("by_network", 1), ("by_lattices", 2)]:
            setattr(self, key, self.with_names(getattr(self, key)))
            for group in getattr(self, key):
                require(isinstance(group, str), f"method.{key} must be like [mfcc+plp,mfcc+lpcc].")
                self.check_features(key, names := group.split("+"))
                require(len(names) >= least, f"method.{key} needs groups such as mfcc+plp.")
                read += names
        check_names("singles", self.singles or ["mfcc"], self.known_features)
        self.check_unread(read)
        check_names("fusions", self.fusions, FUSION_NAMES)
        require(self.by_network, "method.by_network needs at least one group of features.")
        require(
            self.score_scale > 0 and self.mllr_classes >= 0,
            "method: score_scale must be above 0, and mllr_classes from 0.",
        )
        require(
            (self.joint_dimension is None or self.joint_dimension > 0)
            and 0 < self.joint_variance <= 1,
            "method: joint_dimension must be above 0, and joint_variance above 0 and at most 1.",
        )


# --- Settings of ``method=word_graph``. A group of systems is their names joined by ``+``.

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


# --- Settings of ``method=best``.

_SETTINGS = {  # of each part, in the order in which the parts are tried
    "pretrained": [],
    "features": ["features", "retraining"],
    "tandem": ["network", "pca", "score_scale", "adapted_inputs"],
    "lexicon": [],
    "bagging": ["subsets", "growth"],
    "discriminative": ["criterion", "mmi", "mpe", "offsets", "lattices", "boost"],
    "exponential": ["posteriors", "threshold", "theta"],
    "mllr": ["mllr_classes"],
    "hybrid": ["hybrid"],
    "letters": ["letters"],
    "union": [],
    "fusion": ["fusions"],
}
PARTS = tuple(_SETTINGS)
NO_ENCODER = "none"


@dataclass
class HybridPartConfig:
    """As in ``method=hybrid``."""

    speeds: list[float] | None = None
    states: int | None = None
    network: TdnnConfig = field(default_factory=TdnnConfig)
    loss: LossConfig = field(default_factory=LossConfig)
    masks: MaskConfig = field(default_factory=MaskConfig)
    descent: DescentConfig = field(default_factory=DescentConfig)


@dataclass
class LettersConfig:
    """A recurrent language model of letters."""

    width: int = 256
    epochs: int = 15
    dropout: float = 0.3
    share: float = 0.5  # of the LM's scores; the n-gram keeps the rest

    def __post_init__(self) -> None:
        require(
            min(self.width, self.epochs) > 0 and 0 <= self.dropout < 1 and 0 < self.share <= 1,
            "method.letters: width and epochs must be above 0, dropout from 0 to under 1, and "
            "share above 0 and at most 1.",
        )


@dataclass
class BestConfig(NetworkFeaturesConfig, CriteriaConfig):
    parts: list[str] = field(default_factory=lambda: list(PARTS))  # to try
    minutes: float = 240.0  # on the clock, for the whole run
    min_gain: float | None = None  # percent of the dev errors to save; null is more than the noise
    encoder: EncoderConfig = field(default_factory=lambda: EncoderConfig(NO_ENCODER))
    hybrid: HybridPartConfig = field(default_factory=HybridPartConfig)
    features: list[str] = field(default_factory=lambda: ["plp", "gammatone"])  # beside the MFCC
    subsets: SubsetConfig = field(default_factory=lambda: SubsetConfig(count=8, realign_every=16))
    growth: float = 3.0  # the Gaussians after bagging, as a multiple of those before
    criterion: str = "mpe"  # any system of method=discriminative
    posteriors: NetworkConfig = field(  # of the exponential emissions
        default_factory=lambda: NetworkConfig(targets="phones", bottleneck=0, epochs=4)
    )
    threshold: float = 2.0  # the upper bound of their theta
    theta: ThetaConfig = field(default_factory=ThetaConfig)
    mllr_classes: int = 16
    fusions: list[str] = field(default_factory=lambda: ["consensus", "frame_wer"])
    letters: LettersConfig = field(default_factory=LettersConfig)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("parts", self.parts, PARTS)
        self.features = self.with_names(self.features)
        self.check_features("features", ["mfcc", *self.features])
        read = ["mfcc", *self.features * ("features" in self.parts)]
        if self.has_encoder and {"pretrained", "hybrid"} & set(self.parts):
            read.append("encoder")
        elif "encoder" in read and not self.has_encoder and "encoder" not in self.extractors:
            self.encoder = replace(self.encoder, model=EncoderConfig.model)
        self.check_unread(read)
        require(
            self.has_encoder or "pretrained" not in self.parts or self.parts == list(PARTS),
            "The part pretrained needs an encoder, as method.encoder.model=openai/whisper-base.",
        )
        require(self.minutes > 0, "method.minutes must be above 0.")
        self.of_hybrid()
        check_names("criterion", [self.criterion], CRITERIA)
        check_names("fusions", self.fusions, FUSION_NAMES)
        require(
            set(self.parts) - {"union", "fusion"}, "method.parts needs another part, to fuse with."
        )
        require(self.features, "method.features is empty. Leave features out of method.parts.")
        require((self.min_gain or 0) < 100, "method.min_gain is in percent, and must be under 100.")
        require(
            min(self.threshold, self.mllr_classes, self.score_scale) > 0 and self.growth >= 1,
            "method: threshold, mllr_classes and score_scale must be above 0, and growth from 1.",
        )
        for part in set(PARTS) - set(self.parts):
            for key in _SETTINGS[part]:
                is_default = getattr(self, key) == getattr(BestConfig(), key)
                require(is_default, f"method.{key} is set, but method.parts lacks {part}.")

    @property
    def has_encoder(self) -> bool:
        return self.encoder.model != NO_ENCODER

    def of_hybrid(self) -> HybridConfig:
        settings = self._stages() | vars(self.hybrid)
        if self.has_encoder:
            settings |= {"inputs": ["encoder+fbank"], "encoder": self.encoder}
        return HybridConfig(**settings)

    def of_pretrained(self) -> PretrainedConfig:
        return PretrainedConfig(**self._stages(), encoder=self.encoder)

    def _stages(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*BASELINE_SYSTEMS, "map", "start")}
