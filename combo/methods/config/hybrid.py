"""Settings of ``method=hybrid``. A group of features is their names joined by ``+``."""

from dataclasses import dataclass, field
from typing import Any

from combo.common.errors import require
from combo.methods.config.features import FeaturesConfig
from combo.methods.config.stages import check_names
from combo.training.hybrid.config import DescentConfig, LossConfig, MaskConfig, TdnnConfig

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
