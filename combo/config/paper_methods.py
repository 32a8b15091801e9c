"""The settings of the five papers' methods.

Their defaults suit a few hours of speech. The papers' own models are in ``configs/paper/``.
"""

import re
from dataclasses import dataclass, field, replace

from combo.common.errors import require
from combo.config.decoding import Pruning
from combo.config.features import LpccConfig, PlpConfig
from combo.config.fusion import FUSION_NAMES
from combo.config.methods import (
    BASELINE_SYSTEMS,
    CRITERIA,
    LDA_SYSTEMS,
    CriteriaConfig,
    DiscriminativeConfig,
    FeaturesConfig,
    check_names,
)
from combo.config.papers import (
    MERGE_CRITERIA,
    OCCUPANCY_POWER,
    REFINEMENTS,
    DiscreteConfig,
    FrameNetworkConfig,
    RefinementConfig,
    RetrainingConfig,
    SpifConfig,
    SubsetConfig,
    ThetaConfig,
)
from combo.config.settings import group, same_as, setting
from combo.config.training import PcaConfig

_RESTRUCTURED = (*MERGE_CRITERIA, *REFINEMENTS)  # the ways in which bagging shrinks its average

POSTERIOR_FLOOR = 1e-3
SCORE_SCALE = 0.75  # Posteriors spread the scores, and the usual beams would lose the best path.
_EXPONENTIAL_COMPARISONS = ("gmm", "rover", "nbest_rover", "product", "cross")
_EXPONENTIAL_MODELS = ("tied", "model1", "model2")
_BOOTSTRAP_COMPARISONS = ("wide", "independent", "rover")

# Each of these keys of method=exponential is read only if a list holds one of some names.
_EXPONENTIAL_READERS = {
    "spif": ("posteriors", ["spif"]),
    "exemplar_space": ("posteriors", ["spif"]),
    "exemplar_network": ("posteriors", ["spif"]),
    "network": ("posteriors", ["network"]),
    "tied_thetas": ("models", ["tied"]),
    "theta": ("models", ["model1", "model2"]),
    "thresholds": ("models", ["model1"]),
    "lower_bounds": ("models", ["model1"]),
    "max_theta": ("models", ["model2"]),
    "theta_scales": ("models", ["model2"]),
}

# These are the systems of word-graph combination.
CONTINUOUS = "continuous"  # in place of a feature's name, for that of the start system
DISCRETE = ("discrete_ml", "discrete_map", "discrete_mmi")
CHOSEN_GROUP_SIZES = {
    "pair": 2,
    "triple": 3,
}  # the groups that the mismatch rate chooses, and their sizes
_PAPER_MODELS = ("continuous_ml", "continuous_mmi", *DISCRETE)
_TABLE_3_PAIRS = (
    "continuous_ml+continuous_mmi",
    "continuous_ml+discrete_ml",
    "continuous_ml+discrete_map",
    "continuous_mmi+discrete_ml",
    "continuous_mmi+discrete_mmi",
    "continuous_mmi+discrete_map",
    "discrete_mmi+discrete_map",
)


@dataclass
class BaggingConfig(CriteriaConfig):
    """Models of many subsets of the speech, averaged and then merged down."""

    systems: list[str] = setting(
        ["average", "tuned", *_RESTRUCTURED],
        "These systems are made: the average itself, the average merged to the size that dev "
        "chooses, and the average merged to the baseline's size by each criterion or refinement. "
        "At least one must be other than average and tuned.",
        choices=("average", "tuned", *_RESTRUCTURED),
        nonempty=True,
        main=True,
    )
    start: str = setting(
        "lda",
        "This stage's settings give the ordinary model and the usual size.",
        choices=LDA_SYSTEMS,
        main=True,
    )
    tree_scales: list[float] = setting(
        [0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8],
        "The ordinary model, the bagged one of its size and the tuned one each choose on dev among "
        "these multiples of the usual tied states.",
        above=0,
        below=1000,
        nonempty=True,
    )
    size_scales: list[float] = setting(
        [0.25, 0.5, 1.0, 2.0, 4.0, 8.0],
        "The ordinary and the tuned model each choose on dev among these multiples of the usual "
        "Gaussians.",
        above=0,
        below=1000,
        nonempty=True,
    )
    states: int | None = setting(
        None, "The subsets' tree has this many tied states. With null, dev chooses.", at_least=1
    )
    subsets: SubsetConfig = group(
        SubsetConfig, "These keys govern the subsets, and the training of each one's model."
    )
    criterion: str = setting(
        "entropy",
        "Gaussians are merged by this criterion before a refinement, and for every size but the "
        "baseline's.",
        choices=MERGE_CRITERIA,
    )
    occupancy_power: float = setting(
        OCCUPANCY_POWER,
        "The cost of a merge is weighted by its state's frames to this power. The paper's is zero.",
        at_least=0,
        at_most=1,
    )
    refine: RefinementConfig = group(
        RefinementConfig, "These keys govern the refinements of a merged model."
    )
    sizes: list[int] = setting(
        [], "The average is also merged down to each of these numbers of Gaussians.", at_least=1
    )
    discriminative: list[str] = setting(
        [],
        "The ordinary and the bagged model are then each trained by these criteria.",
        choices=CRITERIA,
    )
    discriminative_start: str | None = setting(
        None,
        "On the bagged side, those criteria start from this one of method.systems. With null, it "
        "is the best on dev.",
        choices=_RESTRUCTURED,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.restructured, "method.systems needs a system other than average and tuned.")
        if self.discriminative_start is not None:
            check_names("discriminative_start", [self.discriminative_start], self.restructured)

    @property
    def restructured(self) -> tuple[str, ...]:
        """Return those of ``systems`` that are merged to the ordinary model's size."""
        return tuple(name for name in _RESTRUCTURED if name in self.systems)

    def unused_keys(self, fine_tuning: bool) -> list[str]:
        require(
            not fine_tuning,
            "method=bagging trains its own transforms and tree, so it takes no init. "
            "'combo restructure' shrinks a checkpoint.",
        )
        return super().unused_keys(fine_tuning)


def _phone_network() -> FrameNetworkConfig:
    """Return the settings of a network that gives the posteriors of phones."""
    return FrameNetworkConfig(targets="phones", bottleneck=0, epochs=4)


def _bottleneck_network() -> FrameNetworkConfig:
    """Return the settings of the network in whose bottleneck SPIF's exemplars lie."""
    return FrameNetworkConfig(epochs=4)


@dataclass
class ExponentialConfig(CriteriaConfig):
    """Phone posteriors inside the emissions, against the usual ways to combine two systems."""

    start: str = setting(
        "sat", "The Gaussians come from this stage of the baseline.", choices=BASELINE_SYSTEMS
    )
    criterion: str = setting(
        "mpe",
        "The Gaussians are trained by this criterion before the posteriors join them.",
        choices=("none", *CRITERIA),
    )
    mllr_classes: int = same_as(DiscriminativeConfig, "mllr_classes")
    score_scale: float = setting(
        SCORE_SCALE,
        "The log-likelihoods of every system, the baseline's too, are multiplied by this, so that "
        "the beams keep the best path.",
        above=0,
    )
    first_pass: Pruning = group(
        Pruning,
        "These keys prune the search that SPIF reads. The last pass can hardly leave its lattice.",
    )
    posteriors: list[str] = setting(
        ["spif", "network"],
        "Each of these sources of phone posteriors gets systems of its own.",
        choices=("spif", "network"),
        nonempty=True,
        main=True,
    )
    floor: float = setting(
        POSTERIOR_FLOOR,
        "Phone posteriors are floored at this before their log is taken.",
        above=0,
        below=1,
    )
    spif: SpifConfig = group(
        SpifConfig,
        "These keys govern SPIF, which writes a frame as a sparse sum of training frames.",
    )
    exemplar_space: str = setting(
        "auto",
        "SPIF compares a frame with its exemplars in a network's bottleneck, or as the Gaussians' "
        "own frames as in the paper. With auto, it is bottleneck unless spif.dictionary=gaussians.",
        choices=("auto", "bottleneck", "frames"),
    )
    exemplar_network: FrameNetworkConfig = group(
        _bottleneck_network, "These keys govern the network in whose bottleneck the exemplars lie."
    )
    network: FrameNetworkConfig = group(
        _phone_network, "These keys govern the network that gives posteriors."
    )
    models: list[str] = setting(
        list(_EXPONENTIAL_MODELS),
        "Each of these ways to set theta gives a system. With tied, all Gaussians share one theta, "
        "which needs no training. In the paper's model1 and model2, each has its own.",
        choices=_EXPONENTIAL_MODELS,
        nonempty=True,
        main=True,
    )
    tied_thetas: list[float] = setting(
        [1.0, 2.0, 4.0, 8.0],
        "Dev chooses the tied theta among these.",
        above=0,
        nonempty=True,
    )
    theta: ThetaConfig = group(
        ThetaConfig, "These keys govern the estimation of theta, the weight of a log posterior."
    )
    thresholds: list[float] = setting(
        [0.5, 1.0, 2.0, 3.0, 4.0],
        "Dev chooses the upper bound of theta in Model 1 among these.",
        above=0,
        nonempty=True,
    )
    lower_bounds: list[float] = setting(
        [0.0],
        "Dev chooses the lower bound of theta in Model 1 among these.",
        at_least=-1,
        at_most=0,
        nonempty=True,
    )
    max_theta: float = setting(100.0, "This is the upper bound of theta in Model 2.", above=0)
    theta_scales: list[float] = setting(
        [0.1, 0.3, 1.0],
        "Dev chooses a factor on theta in Model 2 among these.",
        above=0,
        nonempty=True,
    )
    rivals: list[str] = setting(
        list(_EXPONENTIAL_COMPARISONS),
        "These systems are made for comparison, on the first of method.posteriors: Gaussians on "
        "the posteriors, and four ways to combine those with the baseline.",
        choices=_EXPONENTIAL_COMPARISONS,
        main=True,
    )
    gmm_variance_floor: float = setting(
        0.2,
        "In the Gaussians on posteriors, no variance falls below this share of the variance of all "
        "frames.",
        above=0,
        below=1,
    )
    weights: list[float] = setting(
        [0.9, 0.8, 0.7, 0.6, 0.5, 0.4],
        "In nbest_rover and product, dev chooses the baseline's weight among these.",
        above=0,
        below=1,
        nonempty=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for key, (list_key, readers) in _EXPONENTIAL_READERS.items():
            require(
                set(readers) & set(getattr(self, list_key)) or self.is_default(key),
                f"method.{key} is set, but method.{list_key} lacks {' or '.join(readers)}.",
            )
        if "spif" in self.posteriors:
            self._choose_dictionary()
            self._check_exemplar_space()

    @property
    def has_bottleneck(self) -> bool:
        """Tell whether SPIF's exemplars lie in a network's bottleneck, with ``auto`` decided."""
        if self.exemplar_space == "auto":
            return self.spif.reads_lattices
        return self.exemplar_space == "bottleneck"

    def _check_exemplar_space(self) -> None:
        require(
            self.spif.reads_lattices or not self.has_bottleneck,
            "method.exemplar_space=bottleneck needs spif.dictionary=lattice.",
        )
        require(
            self.has_bottleneck or self.is_default("exemplar_network"),
            "method.exemplar_network needs method.exemplar_space=bottleneck.",
        )
        require(self.exemplar_network.bottleneck, "method.exemplar_network.bottleneck is zero.")

    def _choose_dictionary(self) -> None:
        """Settle SPIF's kind of dictionary, which must suit the first pass's lattice beam."""
        lattice_beam = self.first_pass.lattice_beam
        if not lattice_beam and self.spif.dictionary == "auto":
            self.spif = replace(self.spif, dictionary="gaussians")
        if self.spif.reads_lattices:
            suits_dictionary = lattice_beam > 0
        else:
            suits_dictionary = lattice_beam in (0, Pruning.lattice_beam)
        require(
            suits_dictionary,
            "method.first_pass.lattice_beam goes with spif.dictionary=lattice, which needs one.",
        )

    def unused_keys(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone", "sat", "start"] if fine_tuning else ["map"]


@dataclass
class FeatureBootstrapConfig(FeaturesConfig, CriteriaConfig):
    """Several features on one tree, decoded in one pass, against ROVER."""

    features: list[str] = setting(
        ["mfcc", "gammatone", "plp"],
        "Each of these two or more features gets a stream. The first is the primary, whose tree "
        "the others share.",
        main=True,
    )
    plp: PlpConfig = field(default_factory=lambda: PlpConfig(cepstra=19))
    lpcc: LpccConfig = field(default_factory=lambda: LpccConfig(cepstra=19))
    splice: int = setting(
        4,
        "Every feature but the primary is spliced with this many frames on either side, in place "
        "of method.lda.splice.",
        at_least=0,
    )
    retraining: RetrainingConfig = group(
        RetrainingConfig, "These keys govern the single-pass retraining of the added streams."
    )
    criterion: str = setting(
        "mpe", "Each stream is trained by this criterion.", choices=("none", *CRITERIA), main=True
    )
    mllr_classes: int = setting(
        16,
        "Every system, and each stream of one, adapts by MLLR with a regression tree of this many "
        "leaves. Zero turns MLLR off, as in the paper.",
        at_least=0,
    )
    powers: list[float] = setting(
        [2.0, 3.0],
        "Each of these powers p gives a system in which every state has stream weights of its own, "
        "whose p-th powers add up to a total K.",
        above=1,
    )
    totals: list[float] | None = setting(
        None,
        "This is the total K for each of method.powers. With null, it is streams^(1 - p), which "
        "equal weights meet.",
        above=0,
    )
    weight_iterations: int = setting(
        2, "The states' stream weights are estimated in this many iterations.", at_least=1
    )
    rivals: list[str] = setting(
        list(_BOOTSTRAP_COMPARISONS),
        "These systems are made for comparison: the primary with the added features' cepstra and "
        "splice, each feature on a tree of its own, and a vote.",
        choices=_BOOTSTRAP_COMPARISONS,
        main=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.features = self._with_named_encoders(self.features)
        self._check_features("features", self.features)
        self._check_all_are_read(self.features)
        require(len(self.features) > 1, "method.features needs at least two features.")
        widened = f"wide_{self.features[0]}"
        require(
            "wide" not in self.rivals or widened not in self.features,
            f"method.features: {widened} is the name of one of method.rivals. Choose another.",
        )
        require(
            self.totals is None or len(self.totals) == len(self.powers),
            "method.totals needs one value for each of method.powers.",
        )

    def constraints(self) -> list[tuple[float, float]]:
        """Return each power p with its total K. Equal weights that sum to one meet the default."""
        totals = self.totals or [len(self.features) ** (1 - power) for power in self.powers]
        return list(zip(self.powers, totals, strict=True))

    def unused_keys(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone"] if fine_tuning else ["map"]


@dataclass
class NetworkFeaturesConfig(FeaturesConfig):
    """One tandem system, whose Gaussians read a network's outputs beside the MFCC."""

    adapted_inputs: bool = setting(
        True,
        "If true, and with start=sat, the tandem network reads each feature after LDA and fMLLR, "
        "from a first pass.",
    )
    retraining: RetrainingConfig = group(
        RetrainingConfig,
        "These keys govern the single-pass retraining of the features other than MFCC.",
    )
    score_scale: float = setting(
        0.4,
        "A tandem system's log-likelihoods are multiplied by this, since its correlated features "
        "overstate them.",
        above=0,
    )
    network: FrameNetworkConfig = group(FrameNetworkConfig, "These keys govern the tandem network.")
    pca: PcaConfig = group(PcaConfig, "These keys govern the PCA of the tandem network's outputs.")

    def unused_keys(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone"] if fine_tuning else ["map"]


@dataclass
class TandemConfig(NetworkFeaturesConfig):
    """Features combined by a network, against one LDA and against fusing whole systems."""

    singles: list[str] = setting(
        ["mfcc", "plp", "gammatone"],
        "Each of these features gets a system of its own. The best on dev is the baseline.",
        main=True,
    )
    by_lda: list[str] = setting(
        ["mfcc+gammatone"],
        "Each of these groups of features, joined by +, gets a system with one LDA over the group.",
        main=True,
    )
    by_network: list[str] = setting(
        ["mfcc", "mfcc+plp+gammatone"],
        "Each of these groups of features gets a tandem system, with one network over the group.",
        nonempty=True,
        main=True,
    )
    by_lattices: list[str] = setting(
        ["mfcc+plp+gammatone"],
        "In each of these groups of features, the single systems are fused.",
        main=True,
    )
    fusions: list[str] = setting(
        ["frame_wer", "consensus"],
        "The groups of method.by_lattices are fused in each of these ways.",
        choices=FUSION_NAMES,
        nonempty=True,
    )
    voicing: bool = setting(False, "If true, a measure of voicing joins the input of every LDA.")
    joint_dimension: int | None = setting(
        None,
        "The LDA of a group keeps this many values. With null, it is method.lda.dimension.",
        at_least=1,
    )
    mllr_classes: int = setting(
        16, "The regression tree of MLLR has this many leaves. Zero turns MLLR off.", at_least=0
    )
    joint_variance: float = setting(
        0.95,
        "Before the LDA of a group, a PCA keeps this share of its variance.",
        above=0,
        at_most=1,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        smallest_groups = {"singles": 1, "by_lda": 2, "by_network": 1, "by_lattices": 2}
        read: list[str] = []
        for key, smallest in smallest_groups.items():
            setattr(self, key, self._with_named_encoders(getattr(self, key)))
            for joined in getattr(self, key):
                require(isinstance(joined, str), f"method.{key} must be like [mfcc+plp,mfcc+lpcc].")
                names = joined.split("+")
                self._check_features(key, names)
                require(len(names) >= smallest, f"method.{key} needs groups such as mfcc+plp.")
                read += names
        if self.singles:
            check_names("singles", self.singles, self.known_features)  # which are no groups
        self._check_all_are_read(read)


@dataclass
class WordGraphConfig(FeaturesConfig, CriteriaConfig):
    """Continuous and discrete models that unite their word graphs, and score them together."""

    start: str = setting(
        "sat",
        "The models build on this stage of the baseline. Any feature but the baseline's own needs "
        "lda or sat.",
        choices=BASELINE_SYSTEMS,
    )
    criterion: str = setting(
        "mpe", "This criterion trains continuous_mmi and each FEATURE_mmi.", choices=CRITERIA
    )
    discrete: DiscreteConfig = group(DiscreteConfig, "These keys govern the discrete mixtures.")
    discrete_features: str = setting(
        "auto",
        "The discrete models read this feature, or with continuous that of the continuous models. "
        "With auto, it is gammatone after lda or sat and without init, and otherwise continuous.",
    )
    discrete_mmi_start: str = setting(
        "continuous",
        "The system discrete_mmi starts from the Gaussians after method.criterion, made discrete, "
        "or from discrete_map.",
        choices=("continuous", "map"),
    )
    discrete_competitors: str = setting(
        "words",
        "The lattices that train discrete_mmi are made of these units.",
        choices=("words", "phones"),
    )
    first_pass_order: int = setting(
        2, "The word graphs are made with the language model cut to this order.", at_least=1
    )
    others: dict[str, str] = setting(
        {},
        "These checkpoints may be members of unions too, each given as +method.others.NAME=DIR. "
        "They must have this run's phones.",
    )
    unions: list[str] = setting(
        [*_TABLE_3_PAIRS, *CHOSEN_GROUP_SIZES],
        "Each of these groups of systems, joined by +, unites its word graphs. The mismatch rate "
        "chooses the members of pair and triple. Only the members of groups are trained.",
        nonempty=True,
        main=True,
    )
    candidates: list[str] = setting(
        ["continuous_mmi", "discrete_mmi", "gammatone_mmi", "plp_mmi"],
        "The members of pair and triple are chosen among these systems and all that other groups "
        "name.",
        nonempty=True,
    )
    best_shares: list[float] = setting(
        [1.0],
        "Dev chooses among these how many times as much as each other member a union's best one "
        "counts.",
        above=0,
        nonempty=True,
    )
    single_rescorers: list[str] = setting(
        ["continuous_mmi+discrete_mmi"],
        "The union of each of these groups is also rescored by each of its members alone.",
        main=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        sources = ("auto", CONTINUOUS, *self.known_features)
        check_names("discrete_features", [self.discrete_features], sources)
        for name in self.others:
            require(
                re.fullmatch(r"\w{1,40}", name)
                and name not in (*_PAPER_MODELS, *CHOSEN_GROUP_SIZES),
                f"method.others.{name} needs a new name of letters, digits and underscores.",
            )
        self._check_groups()
        read = self._features_read()
        if read:
            check_names("start", [self.start], LDA_SYSTEMS)
        self._check_all_are_read(read)
        unused = set(self.others) - set(self.members)
        require(not unused, f"No group of method.unions has {', '.join(sorted(unused))}.")

    @property
    def members(self) -> list[str]:
        """Return the names of the systems that any group needs, in the order of training."""
        named = set()
        for joined in self.unions + self.single_rescorers:
            named.update(joined.split("+"))
        if named & set(CHOSEN_GROUP_SIZES):
            candidates = set(self.candidates)
            if self.is_default("candidates") and self.start not in LDA_SYSTEMS:
                candidates &= set(_PAPER_MODELS)  # The other features would need an LDA.
            named |= candidates
        return [name for name in self._known_systems if name in named]

    @property
    def continuous_systems(self) -> dict[str, tuple[str, bool]]:
        """Return each Gaussian system's feature, and whether ``criterion`` trains it, by name."""
        systems = {"continuous_ml": (CONTINUOUS, False), "continuous_mmi": (CONTINUOUS, True)}
        for feature in self.known_features:
            systems |= {feature: (feature, False), f"{feature}_mmi": (feature, True)}
        return systems

    def discrete_source(self, fine_tuning: bool) -> str:
        """Return the feature whose Gaussians the discrete models start from."""
        if self.discrete_features != "auto":
            return self.discrete_features
        return "gammatone" if self.start in LDA_SYSTEMS and not fine_tuning else CONTINUOUS

    def unused_keys(self, fine_tuning: bool) -> list[str]:
        return [*BASELINE_SYSTEMS, "start"] if fine_tuning else ["map"]

    @property
    def _known_systems(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*_PAPER_MODELS, *self.others, *self.continuous_systems]))

    def _features_read(self) -> set[str]:
        """Return the features that the members read, apart from that of the start system."""
        trained = set(self.members) - set(self.others)
        read = {self.continuous_systems[name][0] for name in trained - set(DISCRETE)}
        if trained & set(DISCRETE):
            read.add(self.discrete_source(fine_tuning=False))
        return read - {CONTINUOUS}

    def _check_groups(self) -> None:
        for key in ("unions", "single_rescorers", "candidates"):
            setattr(self, key, self._with_named_encoders(getattr(self, key)))
            for joined in getattr(self, key):
                require(isinstance(joined, str), f"method.{key} must be like [a+b,a+c].")
                if key == "unions" and joined in CHOSEN_GROUP_SIZES:
                    continue
                names = joined.split("+")
                check_names(key, names, self._known_systems)
                require(len(set(names)) == len(names), f"method.{key} names a system twice.")
        check_names("candidates", self.candidates, self._known_systems)  # which are no groups
        chosen_sizes = [
            CHOSEN_GROUP_SIZES[union] for union in self.unions if union in CHOSEN_GROUP_SIZES
        ]
        require(
            chosen_sizes or self.is_default("candidates"),
            "method.candidates is set, but method.unions has neither pair nor triple.",
        )
        require(
            max(chosen_sizes, default=0) <= len(self.members),
            "method.candidates has too few systems for the pair or triple of method.unions.",
        )
