"""What the settings of all methods share. ``_target_`` names the function that runs one."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from pathlib import PurePath
from typing import Any

from omegaconf import MISSING

from combo.common.errors import require
from combo.config.chain import DescentConfig, LossConfig, MaskConfig, TdnnConfig
from combo.config.decoding import Pruning
from combo.config.features import EncoderConfig, GammatoneConfig, LpccConfig, PlpConfig
from combo.config.papers import RetrainingConfig
from combo.config.training import (
    LATTICE_SCALE,
    LdaConfig,
    MapConfig,
    MonophoneConfig,
    OffsetConfig,
    SatConfig,
    SequenceConfig,
    TriphoneConfig,
    denominator_pruning,
    phone_graph_pruning,
)

# --- What the settings of all methods share. ``_target_`` names the function that runs one.

BASELINE_SYSTEMS = ("mono", "triphone", "lda", "sat")


@dataclass
class MethodConfig:
    _target_: str = MISSING
    arguments: dict[str, Any] = field(default_factory=dict)  # of a function of your own

    def unused(self, fine_tuning: bool) -> list[str]:
        """The keys that nothing reads, with or without ``init``."""
        return []


def check_names(key: str, names: list[str], known: tuple[str, ...]) -> None:
    require(names and set(names) <= set(known), f"method.{key} must be of {', '.join(known)}.")


@dataclass
class StagesConfig(MethodConfig):
    """The maximum-likelihood stages, with which every method begins."""

    mono: MonophoneConfig = field(default_factory=MonophoneConfig)
    triphone: TriphoneConfig = field(default_factory=TriphoneConfig)
    lda: LdaConfig = field(default_factory=LdaConfig)
    sat: SatConfig = field(default_factory=SatConfig)
    map: MapConfig = field(default_factory=MapConfig)  # replaces them all, with init=CHECKPOINT

    def unused(self, fine_tuning: bool) -> list[str]:
        return list(BASELINE_SYSTEMS) if fine_tuning else ["map"]


# --- Settings that the methods of several features share.

_SPECTRAL = ("mfcc", "plp", "lpcc", "gammatone")
FEATURES = (*_SPECTRAL, "encoder")


@dataclass
class FeaturesConfig(StagesConfig):
    start: str = "sat"  # every system is speaker-adapted, or with lda none is
    plp: PlpConfig = field(default_factory=PlpConfig)
    lpcc: LpccConfig = field(default_factory=LpccConfig)
    gammatone: GammatoneConfig = field(default_factory=GammatoneConfig)
    encoder: EncoderConfig = field(default_factory=EncoderConfig)
    encoders: dict[str, str] = field(default_factory=dict)  # more of them: NAME=ID or NAME=FOLDER
    extractors: dict[str, Any] = field(default_factory=dict)  # your own: +...NAME._target_=CLASS

    @property
    def known_features(self) -> tuple[str, ...]:
        return (*FEATURES, *self.encoders, *self.extractors)

    def encoder_named(self, name: str) -> EncoderConfig | None:
        if name in self.encoders:
            return replace(self.encoder, model=self.encoders[name])
        return self.encoder if name == "encoder" and name not in self.extractors else None

    def with_names(self, groups: list[str]) -> list[str]:
        """Features, alone or joined by ``+``, with a name for each id or folder of an encoder."""
        return [
            "+".join(map(self._name_of, each.split("+"))) if isinstance(each, str) else each
            for each in groups
        ]

    def _name_of(self, feature: str) -> str:
        """A name becomes part of a system's, and so of a folder's."""
        if "/" not in feature:
            return feature
        name = re.sub(r"\W", "_", PurePath(feature).name)[:40]
        require(
            name and name not in FEATURES and self.encoders.setdefault(name, feature) == feature,
            f"Give {feature} a name of its own, as +method.encoders.NAME={feature}, and use that.",
        )
        return name

    def check_features(self, key: str, names: list[str]) -> None:
        check_names(key, names, self.known_features)
        require(len(set(names)) == len(names), f"method.{key} names a feature twice.")

    def check_unread(self, read: Collection[str]) -> None:
        """Refuse the settings of a feature that no system reads."""
        if read:
            check_names("start", [self.start], ("lda", "sat"))
        for key in ("encoders", "extractors"):
            for name in getattr(self, key):
                # An extractor of the user's own may take the name encoder.
                is_new = [*_SPECTRAL, "voicing", *self.encoders, *self.extractors].count(name) == 1
                require(
                    re.fullmatch(r"\w{1,40}", name) and is_new,
                    f"method.{key}.{name} needs a new name of letters, digits and underscores.",
                )
                require(name in read, f"method.{key}.{name} is set, but no system reads it.")
        if self.encoders and self.encoder.model == type(self)().encoder.model:
            read = [*read, "encoder"]  # whose other settings serve them all
        for each in fields(self):
            if each.name in set(FEATURES) - set(read) and callable(each.default_factory):
                is_default = getattr(self, each.name) == each.default_factory()
                require(is_default, f"method.{each.name} is set, but no system reads it.")


# --- Settings of ``method=baseline``.


@dataclass
class BaselineConfig(StagesConfig):
    systems: list[str] = field(default_factory=lambda: list(BASELINE_SYSTEMS))  # to evaluate

    def __post_init__(self) -> None:
        check_names("systems", self.systems, BASELINE_SYSTEMS)

    def unused(self, fine_tuning: bool) -> list[str]:
        return super().unused(fine_tuning) + ["systems"] * fine_tuning


# --- Settings of discriminative training, on its own and as the last step of other methods.

CRITERIA = ("mmi", "bmmi", "mpe", "fmmi_bmmi", "fmpe_mpe", "lf_mmi")


@dataclass
class CriteriaConfig(StagesConfig):
    acoustic_scale: float = LATTICE_SCALE  # in the criteria over lattices
    boost: float = 0.1  # of bmmi, fmmi_bmmi and lf_mmi
    competitors: str = "words"  # or phones: what the arcs of those lattices are
    lattices: Pruning = field(default_factory=denominator_pruning)
    phone_graph: Pruning = field(default_factory=phone_graph_pruning)  # of lf_mmi
    mmi: SequenceConfig = field(default_factory=SequenceConfig)  # boosted and lattice-free too
    mpe: SequenceConfig = field(default_factory=lambda: SequenceConfig(smoothing=50.0))
    offsets: OffsetConfig = field(default_factory=OffsetConfig)

    def __post_init__(self) -> None:
        check_names("competitors", [self.competitors], ("words", "phones"))
        require(
            self.acoustic_scale > 0 and self.boost >= 0,
            "method: acoustic_scale must be above 0, and boost not negative.",
        )


@dataclass
class DiscriminativeConfig(CriteriaConfig):
    systems: list[str] = field(
        default_factory=lambda: ["mmi", "bmmi", "mpe", "fmmi_bmmi", "fmpe_mpe", "mllr"]
    )
    start: str = "lda"
    mllr_start: str = "sat"
    mllr_classes: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("systems", self.systems, (*CRITERIA, "mllr"))
        check_names("start", [self.start], BASELINE_SYSTEMS)
        check_names("mllr_start", [self.mllr_start], BASELINE_SYSTEMS)
        require(self.mllr_classes > 0, "method.mllr_classes must be above 0.")

    def unused(self, fine_tuning: bool) -> list[str]:
        return super().unused(fine_tuning) + ["start", "mllr_start"] * fine_tuning


# --- Settings of ``method=hybrid``. A group of features is their names joined by ``+``.

COMBINATIONS = ("streams", "union", "fusion")


@dataclass
class HybridConfig(FeaturesConfig):
    inputs: list[str] = field(default_factory=lambda: ["adapted+fbank"])  # a network for each group
    adaptation_passes: int = 1  # the searches by which new speech is adapted
    fbank_bins: int = 40
    speeds: list[float] | None = None  # of the network's copies; null is 0.9 and 1.1
    states: int | None = None
    network: TdnnConfig = field(default_factory=TdnnConfig)
    module: dict[str, Any] = field(default_factory=dict)  # in its place: +...module._target_=CLASS
    loss: LossConfig = field(default_factory=LossConfig)
    masks: MaskConfig = field(default_factory=MaskConfig)
    descent: DescentConfig = field(default_factory=DescentConfig)
    combinations: list[str] = field(default_factory=list)  # of streams, union and fusion

    def __post_init__(self) -> None:
        self.inputs = self.with_names(self.inputs)
        require(
            self.inputs and all(isinstance(group, str) for group in self.inputs),
            "method.inputs must be like [adapted+fbank] or [adapted+fbank,encoder].",
        )
        require(len(set(self.inputs)) == len(self.inputs), "method.inputs has a group twice.")
        for group in self.inputs:
            self.check_features("inputs", group.split("+"))
        read = [name for group in self.inputs for name in group.split("+")]
        self.check_unread(read)
        require(
            not {"adapted", "fbank"} & {*self.encoders, *self.extractors},
            "adapted and fbank are features of method=hybrid. Give yours another name.",
        )
        for key, least, feature in [
            ("adaptation_passes", 1, "adapted"),
            ("fbank_bins", 4, "fbank"),
        ]:
            is_default = getattr(self, key) == getattr(HybridConfig, key)
            require(
                getattr(self, key) >= least and (is_default or feature in read),
                f"method.{key} must be at least {least}, and needs {feature} among method.inputs.",
            )
        speeds = self.speeds or []
        require(
            all(0.5 <= each <= 2 and each != 1 for each in speeds)
            and len(set(speeds)) == len(speeds),
            "method.speeds are those of the copies: each once, from 0.5 to 2, and not 1.",
        )
        require(self.states is None or self.states > 0, "method.states must be at least 1.")
        require(
            not self.module or ("_target_" in self.module and self.network == TdnnConfig()),
            "method.module needs a _target_, and cannot be set beside method.network.",
        )
        check_names("combinations", self.combinations or list(COMBINATIONS), COMBINATIONS)

    @property
    def known_features(self) -> tuple[str, ...]:
        return ("adapted", "fbank", "voicing", *super().known_features)

    def unused(self, fine_tuning: bool) -> list[str]:
        return super().unused(fine_tuning) + ["start"] * fine_tuning


# --- Settings of ``method=pretrained``.


def _lda(dimension: int, iterations: int, stc_updates: int) -> LdaConfig:
    """An encoder's frames need few iterations, and change slowly."""
    schedule = {"iterations": iterations, "realign_every": 4, "stc_updates": stc_updates}
    return LdaConfig(dimension=dimension, splice=1, splice_step=3, **schedule)


@dataclass
class PretrainedConfig(CriteriaConfig):
    start: str = "sat"  # or lda: the MFCC baseline
    encoder: EncoderConfig = field(default_factory=EncoderConfig)
    aligning: LdaConfig = field(default_factory=lambda: _lda(40, 6, 1))  # the first model of it
    final: LdaConfig = field(default_factory=lambda: _lda(100, 12, 2))
    state_factor: float = 2.0  # the tied states of final, as a multiple of the usual number
    criterion: str = "mpe"  # none, or a system of method=discriminative
    mllr_classes: int = 4  # zero turns adaptation off
    mfcc_weight: float = 0.2  # of its stream in the combination; zero leaves that system out
    retraining: RetrainingConfig = field(default_factory=RetrainingConfig)  # of that stream

    def __post_init__(self) -> None:
        super().__post_init__()
        check_names("criterion", [self.criterion], ("none", *CRITERIA))
        check_names("start", [self.start], ("lda", "sat"))
        require(
            self.state_factor > 0 and self.mllr_classes >= 0 and 0 <= self.mfcc_weight < 1,
            "method: state_factor must be above 0, mllr_classes from 0, and mfcc_weight from 0 "
            "to under 1.",
        )
        require(
            self.final.states is None or self.state_factor == PretrainedConfig.state_factor,
            "method.state_factor cannot be set beside method.final.states.",
        )

    def unused(self, fine_tuning: bool) -> list[str]:
        return ["mono", "triphone", "sat", "start"] if fine_tuning else ["map"]
