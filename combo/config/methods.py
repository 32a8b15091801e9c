"""The settings of the methods that follow no one paper, and the bases of all methods' settings.

Every method begins with the stages of :class:`StagesConfig`. One that reads several features adds
:class:`FeaturesConfig`, and one that trains discriminatively adds :class:`CriteriaConfig`. The
first line of a method's own docstring is what ``combo train --help`` says of it.

A key that is set but would be ignored is an error, which is why so many checks ask for a default.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

from combo.common.errors import require
from combo.config.chain import ChainTrainerConfig, LossConfig, MaskConfig, TdnnConfig
from combo.config.corpus import check_speeds
from combo.config.decoding import Pruning
from combo.config.features import (
    TUNED,
    EncoderConfig,
    FineTuningConfig,
    GammatoneConfig,
    LpccConfig,
    PlpConfig,
)
from combo.config.letters import EndsWithLetters
from combo.config.papers import RetrainingConfig
from combo.config.settings import group, same_as, setting
from combo.config.training import (
    LATTICE_SCALE,
    LdaConfig,
    MapConfig,
    MethodConfig,
    MonophoneConfig,
    OffsetConfig,
    SatConfig,
    SequenceConfig,
    TriphoneConfig,
    denominator_pruning,
    phone_graph_pruning,
)

BASELINE_SYSTEMS = ("mono", "triphone", "lda", "sat")
LDA_SYSTEMS = ("lda", "sat")  # the stages whose recipe serves any feature
CRITERIA = ("mmi", "bmmi", "mpe", "fmmi_bmmi", "fmpe_mpe", "lf_mmi")

_SPECTRAL_FEATURES = ("mfcc", "plp", "lpcc", "gammatone")
_FEATURES = (*_SPECTRAL_FEATURES, "encoder")


@dataclass
class StagesConfig(MethodConfig):
    """The maximum-likelihood stages, with which every method begins."""

    mono: MonophoneConfig = group(
        MonophoneConfig,
        "These keys govern the monophones, which start flat. They have at most 1000 Gaussians by "
        "default.",
    )
    triphone: TriphoneConfig = group(
        TriphoneConfig,
        "These keys govern the first triphones. By default they have 82% of the states of lda, and "
        "two thirds of its Gaussians.",
    )
    lda: LdaConfig = group(
        LdaConfig,
        "These keys govern the stage with LDA and MLLT. By default it has 870 x hours^0.5 states, "
        "up to 7000, and 4670 x hours^0.7 Gaussians, up to 150000.",
    )
    sat: SatConfig = group(
        SatConfig,
        "These keys govern speaker-adaptive training. Its default sizes are those of lda.",
    )
    map: MapConfig = group(
        MapConfig, "With init, these keys govern the checkpoint's MAP adaptation to the corpus."
    )

    def unused_keys(self, fine_tuning: bool) -> list[str]:
        return list(BASELINE_SYSTEMS) if fine_tuning else ["map"]


@dataclass
class FeaturesConfig(StagesConfig):
    """The features that a method may name. A group of them is their names joined by ``+``."""

    start: str = setting(
        "sat",
        "The method builds on this stage of the baseline. With sat its Gaussians are "
        "speaker-adapted by fMLLR, and with lda they are not.",
        choices=LDA_SYSTEMS,
    )
    plp: PlpConfig = group(PlpConfig, "These keys define the feature plp.")
    lpcc: LpccConfig = group(LpccConfig, "These keys define the feature lpcc.")
    gammatone: GammatoneConfig = group(GammatoneConfig, "These keys define the feature gammatone.")
    encoder: EncoderConfig = group(
        EncoderConfig,
        "These keys define the feature encoder, which is a layer of a pretrained network.",
    )
    encoders: dict[str, str] = setting(
        {},
        "These are more encoders as features, each given as +method.encoders.NAME=ID or as a "
        "folder. They share the other keys of method.encoder, but not the layers of a model that "
        "it names.",
    )
    extractors: dict[str, Any] = setting(
        {},
        "These are features of your own, each given as +method.extractors.NAME._target_=CLASS, "
        "with any arguments beside it.",
    )

    @property
    def known_features(self) -> tuple[str, ...]:
        """Return the names of all features that this method may read."""
        return (*_FEATURES, *self.encoders, *self.extractors)

    def encoder_named(self, name: str) -> EncoderConfig | None:
        """Return the settings of the feature ``name``, or None if it is no pretrained encoder."""
        if name in self.encoders:
            names_a_model = self.encoder.model != type(self)().encoder.model
            layers = [] if names_a_model else self.encoder.layers
            return replace(self.encoder, model=self.encoders[name], layers=layers)
        if name == "encoder" and name not in self.extractors:
            return self.encoder
        return None

    def _with_named_encoders(self, groups: list[str]) -> list[str]:
        """Return the groups with a name for each id or folder, and add those to ``encoders``."""
        return [
            # An item that is no text is left for the caller, whose error can name the key.
            "+".join(map(self._feature_name, names.split("+"))) if isinstance(names, str) else names
            for names in groups
        ]

    def _feature_name(self, feature: str) -> str:
        """Return a name that can be part of a system's, and so of a folder's."""
        if "/" not in feature:
            return feature
        name = re.sub(r"\W", "_", PurePath(feature).name)[:40]
        is_free = name not in _FEATURES and self.encoders.get(name, feature) == feature
        require(
            name and is_free,
            f"Give {feature} a name of its own, as +method.encoders.NAME={feature}, and use that.",
        )
        self.encoders[name] = feature
        return name

    def _check_features(self, key: str, names: list[str]) -> None:
        check_names(key, names, self.known_features)
        require(len(set(names)) == len(names), f"method.{key} names a feature twice.")

    def _check_all_are_read(self, read: Collection[str]) -> None:
        """Refuse the settings of any feature that is not among those that the systems ``read``."""
        # An extractor of the user's own may take the name encoder.
        taken = [*_SPECTRAL_FEATURES, "voicing", *self.encoders, *self.extractors]
        for key in ("encoders", "extractors"):
            for name in getattr(self, key):
                _check_new_name(key, name, taken)
                require(name in read, f"method.{key}.{name} is set, but no system reads it.")
        if self.encoders and self.encoder.model == type(self)().encoder.model:
            read = [*read, "encoder"]  # Its other keys serve all the encoders.
        for name in ("plp", "lpcc", "gammatone", "encoder"):
            require(
                name in read or self.is_default(name),
                f"method.{name} is set, but no system reads it.",
            )


@dataclass
class CriteriaConfig(StagesConfig):
    """Discriminative training, on its own or as the last step of another method."""

    # At the usual scale of 0.1, five hours of speech leave too few competitors.
    acoustic_scale: float = setting(
        LATTICE_SCALE, "The criteria over lattices multiply log-likelihoods by this.", above=0
    )
    boost: float = setting(
        0.1,
        "In bmmi, fmmi_bmmi and lf_mmi, a competing path's log score gains this much for each "
        "frame in a wrong phone.",
        at_least=0,
    )
    competitors: str = setting(
        "words", "The lattices of competitors are made of these units.", choices=("words", "phones")
    )
    lattices: Pruning = group(
        denominator_pruning, "These keys prune the search that makes the lattices of competitors."
    )
    phone_graph: Pruning = group(
        phone_graph_pruning, "These keys prune the search of the phone bigram in lf_mmi."
    )
    mmi: SequenceConfig = group(
        SequenceConfig,
        "These keys govern the updates of MMI, whether plain, boosted or lattice-free.",
    )
    mpe: SequenceConfig = group(
        lambda: SequenceConfig(smoothing=50.0), "These keys govern the updates of MPE."
    )
    offsets: OffsetConfig = group(
        OffsetConfig, "These keys govern feature-space training, in fmmi_bmmi and fmpe_mpe."
    )


@dataclass
class BaselineConfig(EndsWithLetters, StagesConfig):
    """Monophones, triphones, LDA with MLLT, and speaker-adaptive training."""

    systems: list[str] = setting(
        list(BASELINE_SYSTEMS),
        "These stages are evaluated and saved, and training ends with the last of them.",
        choices=BASELINE_SYSTEMS,
        nonempty=True,
        main=True,
    )
    letter_lm: bool | None = setting(
        False,
        "If true, the best system is also tried with a recurrent language model of letters. Here "
        "it gains little for its time.",
    )

    def unused_keys(self, fine_tuning: bool) -> list[str]:
        return [*BASELINE_SYSTEMS, "systems"] if fine_tuning else ["map"]


@dataclass
class DiscriminativeConfig(CriteriaConfig):
    """MMI, boosted MMI and MPE, in model space and feature space; and MLLR."""

    systems: list[str] = setting(
        ["mmi", "bmmi", "mpe", "fmmi_bmmi", "fmpe_mpe", "mllr"],
        "These systems are made. Each is named after its criterion, apart from mllr, which only "
        "adapts.",
        choices=(*CRITERIA, "mllr"),
        nonempty=True,
        main=True,
    )
    start: str = setting(
        "lda",
        "The criteria start from this stage of the baseline.",
        choices=BASELINE_SYSTEMS,
        main=True,
    )
    mllr_start: str = setting(
        "sat", "The system mllr adapts this stage of the baseline.", choices=BASELINE_SYSTEMS
    )
    mllr_classes: int = setting(16, "The regression tree of MLLR has this many leaves.", at_least=1)

    def unused_keys(self, fine_tuning: bool) -> list[str]:
        return [*BASELINE_SYSTEMS, "start", "mllr_start"] if fine_tuning else ["map"]


@dataclass
class HybridConfig(EndsWithLetters, FeaturesConfig):
    """A factorised TDNN as the emissions, trained with lattice-free MMI."""

    inputs: list[str] = setting(
        ["adapted+fbank"],
        "Each of these groups gets a network. A group joins features by +, and they may be adapted "
        "(the baseline's frames, from a first pass), fbank, encoder or any other.",
        nonempty=True,
        main=True,
    )
    adaptation_passes: int = setting(
        1,
        "For the feature adapted, new speech is searched and adapted this many times.",
        at_least=1,
    )
    fbank_bins: int = setting(40, "The feature fbank has this many mel filters.", at_least=4)
    speeds: list[float] | None = setting(
        None,
        "The network alone also trains on a copy of the speech at each of these multiples of its "
        "speed, of which none may be 1. With null, they are 0.9 and 1.1, unless corpus.speeds is "
        "set.",
        at_least=0.5,
        at_most=2,
        check=check_speeds,
    )
    states: int | None = setting(
        None,
        "The network's tree has this many tied states. With null, that is 520 x hours^0.5, up to "
        "6000.",
        at_least=1,
    )
    network: TdnnConfig = group(TdnnConfig, "These keys give the sizes of the factorised TDNN.")
    module: dict[str, Any] = setting(
        {},
        "A network of your own takes the place of the TDNN, if it is given as "
        "+method.module._target_=CLASS, with any arguments beside it.",
    )
    loss: LossConfig = group(LossConfig, "These keys define the lattice-free MMI loss.")
    masks: MaskConfig = group(MaskConfig, "These keys define the masks of SpecAugment.")
    descent: ChainTrainerConfig = group(
        ChainTrainerConfig, "These keys govern the batches, the optimiser and the schedule."
    )
    fine_tune: bool = setting(
        False,
        "If true, the top layers of the encoders are fine-tuned too, and stay so if that gains on "
        "dev.",
    )
    fine_tuning: FineTuningConfig = group(
        FineTuningConfig, "These keys govern the fine-tuning of the encoders."
    )
    combinations: list[str] = setting(
        [],
        "The best network is also combined with other systems in these ways: in one search, in one "
        "word graph, or by fusing lattices.",
        choices=("streams", "union", "fusion"),
        main=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.inputs = self._with_named_encoders(self.inputs)
        require(
            all(isinstance(names, str) for names in self.inputs),
            "method.inputs must be like [adapted+fbank] or [adapted+fbank,encoder].",
        )
        require(len(set(self.inputs)) == len(self.inputs), "method.inputs has a group twice.")
        read = []
        for names in self.inputs:
            self._check_features("inputs", names.split("+"))
            read += names.split("+")
        self._check_all_are_read(read)
        require(
            not {"adapted", "fbank"} & {*self.encoders, *self.extractors},
            "adapted and fbank are features of method=hybrid. Give yours another name.",
        )
        for key, feature in [("adaptation_passes", "adapted"), ("fbank_bins", "fbank")]:
            require(
                feature in read or self.is_default(key),
                f"method.{key} needs {feature} among method.inputs.",
            )
        require(
            not self.module or ("_target_" in self.module and self.is_default("network")),
            "method.module needs a _target_, and cannot be set beside method.network.",
        )
        _check_fine_tuning(self)
        require(
            not (self.fine_tune and self.descent.extractor_rate),
            "method.fine_tune cannot be set beside method.descent.extractor_rate.",
        )

    @property
    def known_features(self) -> tuple[str, ...]:
        return ("adapted", "fbank", "voicing", *super().known_features)

    def unused_keys(self, fine_tuning: bool) -> list[str]:
        return [*BASELINE_SYSTEMS, "start"] if fine_tuning else ["map"]


def _encoder_stage(dimension: int, iterations: int, stc_updates: int) -> LdaConfig:
    """Return a stage for an encoder's frames, which need few iterations and change slowly."""
    return LdaConfig(
        iterations=iterations,
        realign_every=4,
        splice=1,
        splice_step=3,
        dimension=dimension,
        stc_updates=stc_updates,
    )


@dataclass
class PretrainedConfig(EndsWithLetters, CriteriaConfig):
    """Gaussians on the layers of pretrained speech encoders, alone and beside MFCC."""

    start: str = setting(
        "sat",
        "This stage on MFCC gives the first alignments, and is the baseline.",
        choices=LDA_SYSTEMS,
    )
    encoder: EncoderConfig = group(EncoderConfig, "These keys choose the encoder and its layers.")
    encoders: dict[str, str] = setting(
        {},
        "These encoders serve beside the first, each given as +method.encoders.NAME=ID or as a "
        "folder. They share the other keys of method.encoder, but their layers are always probed.",
    )
    fine_tune: bool = same_as(HybridConfig, "fine_tune")
    fine_tuning: FineTuningConfig = same_as(HybridConfig, "fine_tuning")
    aligning: LdaConfig = group(
        lambda: _encoder_stage(dimension=40, iterations=6, stc_updates=1),
        "These keys govern a first model on the encoder, which aligns the speech for the final "
        "one.",
    )
    final: LdaConfig = group(
        lambda: _encoder_stage(dimension=100, iterations=12, stc_updates=2),
        "These keys govern the final model on the encoder.",
    )
    state_factor: float = setting(
        2.0,
        "The final model has this many times the usual tied states. It cannot be set beside "
        "method.final.states.",
        above=0,
    )
    criterion: str = setting(
        "mpe",
        "The final model is then trained by this criterion. With none, that system is left out.",
        choices=("none", *CRITERIA),
        main=True,
    )
    mllr_classes: int = setting(
        4, "The regression tree of MLLR has this many leaves. Zero turns MLLR off.", at_least=0
    )
    mfcc_weight: float = setting(
        0.2,
        "In the system combined, the stream of MFCC has this weight. Zero leaves that system out.",
        at_least=0,
        below=1,
    )
    retraining: RetrainingConfig = group(
        RetrainingConfig, "These keys govern the single-pass retraining of the stream of MFCC."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.final.states is None or self.is_default("state_factor"),
            "method.state_factor cannot be set beside method.final.states.",
        )
        for name in self.encoders:
            _check_new_name("encoders", name, [*_FEATURES, *self.encoders])
        _check_fine_tuning(self)

    def encoder_settings(self) -> dict[str, EncoderConfig]:
        """Return the settings of each encoder, by the name of its feature."""
        others = {
            name: replace(self.encoder, model=model, layers=[])
            for name, model in self.encoders.items()
        }
        return {"encoder": self.encoder, **others}

    def unused_keys(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone", "sat", "start"] if fine_tuning else ["map"]


def _check_new_name(key: str, name: str, all_names: Sequence[str]) -> None:
    require(
        re.fullmatch(r"\w{1,40}", name) and all_names.count(name) == 1,
        f"method.{key}.{name} needs a new name of letters, digits and underscores.",
    )
    require(
        name not in [other + TUNED for other in ("encoder", *all_names)],
        f"method.{key}.{name} has the name that fine-tuning gives to a feature. Give it another.",
    )


def _check_fine_tuning(config: HybridConfig | PretrainedConfig) -> None:
    require(
        config.fine_tune or config.is_default("fine_tuning"),
        "method.fine_tuning is set, but it needs method.fine_tune=true.",
    )


def check_names(key: str, names: Sequence[str], known: Sequence[str]) -> None:
    """Refuse no names or unknown ones, in a key of a method whose choices depend on other keys."""
    require(names and set(names) <= set(known), f"method.{key} must be of {', '.join(known)}.")
