"""The settings of ``method=best``, which tries the parts of all the other methods."""

from dataclasses import dataclass, replace
from typing import Any

from combo.common.errors import require
from combo.config.chain import ChainTrainerConfig, LossConfig, MaskConfig, TdnnConfig
from combo.config.features import EncoderConfig, FineTuningConfig
from combo.config.fusion import FUSION_NAMES
from combo.config.letters import LettersConfig
from combo.config.methods import (
    BASELINE_SYSTEMS,
    CRITERIA,
    CriteriaConfig,
    DiscriminativeConfig,
    HybridConfig,
    PretrainedConfig,
)
from combo.config.paper_methods import ExponentialConfig, NetworkFeaturesConfig, _phone_network
from combo.config.papers import FrameNetworkConfig, SubsetConfig, ThetaConfig
from combo.config.settings import Settings, group, same_as, setting

# These are the parts of ``method=best`` in the order in which they are tried, each with the keys
# that only it reads.
_KEYS_BY_PART = {
    "pretrained": [],
    "fine_tuning": ["fine_tuning"],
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
BEST_PARTS = tuple(_KEYS_BY_PART)
AUTO_ENCODER = "auto"
_NO_ENCODER = "none"


@dataclass
class HybridPartConfig(Settings):
    """The keys of ``method=hybrid`` that ``method=best`` passes on to its network."""

    key_prefix = "method.hybrid."

    speeds: list[float] | None = same_as(HybridConfig, "speeds")
    states: int | None = same_as(HybridConfig, "states")
    network: TdnnConfig = same_as(HybridConfig, "network")
    loss: LossConfig = same_as(HybridConfig, "loss")
    masks: MaskConfig = same_as(HybridConfig, "masks")
    descent: ChainTrainerConfig = same_as(HybridConfig, "descent")


@dataclass
class BestConfig(NetworkFeaturesConfig, CriteriaConfig):
    """The parts of all methods that there is time for, each kept only if it gains on dev."""

    parts: list[str] = setting(
        list(BEST_PARTS),
        "These parts are tried, always in the order of the default.",
        choices=BEST_PARTS,
        nonempty=True,
        main=True,
    )
    minutes: float = setting(
        240.0,
        "The whole run is planned to take this many minutes on the clock. It is a plan, and no "
        "deadline.",
        above=0,
        main=True,
    )
    min_gain: float | None = setting(
        None,
        "A part is kept if it saves this percentage of the errors on dev. With null, its gain must "
        "exceed its standard error.",
        below=100,
    )
    encoder: EncoderConfig = group(
        lambda: EncoderConfig(_NO_ENCODER),
        "If method.encoder.model names a pretrained encoder, the parts pretrained and hybrid use "
        "it, and those of method.encoders beside it. With auto, the run downloads the best that it "
        "has time for.",
    )
    fine_tuning: FineTuningConfig = group(
        FineTuningConfig, "These keys govern the part fine_tuning, which tunes the encoders."
    )
    hybrid: HybridPartConfig = group(HybridPartConfig, "These keys govern the part hybrid.")
    features: list[str] = setting(
        ["plp", "gammatone"],
        "The part features adds a stream of each of these beside the MFCC.",
        nonempty=True,
    )
    subsets: SubsetConfig = group(
        lambda: SubsetConfig(count=8, realign_every=16),
        "These keys govern the subsets of the part bagging.",
    )
    growth: float = setting(
        3.0, "Bagging leaves this many times the Gaussians that there were before it.", at_least=1
    )
    criterion: str = setting(
        "mpe", "The part discriminative trains by this criterion.", choices=CRITERIA
    )
    posteriors: FrameNetworkConfig = group(
        _phone_network,
        "These keys govern the network that gives posteriors to the part exponential.",
    )
    threshold: float = setting(
        2.0, "In the part exponential, this is the upper bound of theta.", above=0
    )
    theta: ThetaConfig = same_as(ExponentialConfig, "theta")
    mllr_classes: int = same_as(DiscriminativeConfig, "mllr_classes")
    fusions: list[str] = setting(
        ["letter_vote", "consensus", "frame_wer"],
        "The part fusion tries each of these ways to fuse two systems.",
        choices=FUSION_NAMES,
        nonempty=True,
    )
    letters: LettersConfig = group(
        LettersConfig, "These keys govern the part letters, a recurrent language model."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_features_and_encoder()
        self.hybrid_settings()  # Building it runs its checks.
        require(
            set(self.parts) - {"union", "fusion"}, "method.parts needs another part, to fuse with."
        )
        for part, keys in _KEYS_BY_PART.items():
            for key in keys:
                require(
                    part in self.parts or self.is_default(key),
                    f"method.{key} is set, but method.parts lacks {part}.",
                )

    @property
    def has_encoder(self) -> bool:
        return self.encoder.model != _NO_ENCODER

    @property
    def encoder_names(self) -> list[str]:
        """Return the features that the parts ``pretrained`` and ``hybrid`` take from encoders."""
        if not self.has_encoder or not {"pretrained", "hybrid"} & set(self.parts):
            return []
        return ["encoder", *(name for name in self.encoders if name not in self.features)]

    def hybrid_settings(self) -> HybridConfig:
        """Return the settings with which the part ``hybrid`` runs that method."""
        settings = self._stages() | vars(self.hybrid)
        if self.encoder_names:
            settings |= {"inputs": ["+".join([*self.encoder_names, "fbank"])], **self._encoders()}
        return HybridConfig(**settings)

    def pretrained_settings(self) -> PretrainedConfig:
        """Return the settings with which the part ``pretrained`` runs that method."""
        return PretrainedConfig(**self._stages(), **self._encoders())

    def _encoders(self) -> dict[str, Any]:
        others = {name: self.encoders[name] for name in self.encoder_names[1:]}
        return {"encoder": self.encoder, "encoders": others}

    def _stages(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*BASELINE_SYSTEMS, "map", "start")}

    def _check_features_and_encoder(self) -> None:
        self.features = self._with_named_encoders(self.features)
        self._check_features("features", ["mfcc", *self.features])
        read = ["mfcc", *self.features] if "features" in self.parts else ["mfcc"]
        if self.encoder_names:
            read += self.encoder_names
        elif "encoder" in read and not self.has_encoder and "encoder" not in self.extractors:
            # To ask for the feature is to ask for the usual encoder.
            self.encoder = replace(self.encoder, model=EncoderConfig.model)
        self._check_all_are_read(read)
        require(
            self.has_encoder or "pretrained" not in self.parts or self.is_default("parts"),
            "The part pretrained needs an encoder, as method.encoder.model=openai/whisper-base.",
        )
        asks_for_tuning = not self.is_default("fine_tuning") or (
            "fine_tuning" in self.parts and not self.is_default("parts")
        )
        require(
            not asks_for_tuning or (self.has_encoder and "pretrained" in self.parts),
            "The part fine_tuning needs the part pretrained, and an encoder.",
        )
        require(
            self.encoder.model != AUTO_ENCODER or (self.encoder_names and not self.encoder.layers),
            "method.encoder.model=auto needs the part pretrained or hybrid, and cannot be set "
            "beside method.encoder.layers.",
        )
