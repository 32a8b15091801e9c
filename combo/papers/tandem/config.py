"""Settings of the tandem network."""

from dataclasses import dataclass

from combo.common.errors import require


@dataclass
class NetworkConfig:
    """The tandem network, and its training."""

    context: int = 4  # frames on either side
    depth: int = 3  # hidden layers
    width: int = 512
    activation: str = "relu"  # relu, gelu, sigmoid or tanh
    bottleneck: int = 40  # units of a linear layer that gives the features; 0 for log posteriors
    targets: str = "states"  # tied states, or phones
    epochs: int = 6  # at most
    patience: int = 2  # epochs with no gain on the cross set, after which training stops
    cross_share: float = 0.08  # of the utterances, held out
    batch_frames: int = 512
    learning_rate: float = 2e-3  # the highest
    weight_decay: float = 0.1
    dropout: float = 0.1
    distortion: float = 0.2  # of the random linear map that each utterance gets in each epoch
    precision: str = "auto"  # mixed or float32; auto is mixed where the hardware has it

    def __post_init__(self) -> None:
        for name, choices in [
            ("activation", ("relu", "gelu", "sigmoid", "tanh")),
            ("targets", ("states", "phones")),
            ("precision", ("auto", "mixed", "float32")),
        ]:
            require(
                getattr(self, name) in choices,
                f"method.network.{name} must be one of {', '.join(choices)}.",
            )
        for name in ("depth", "width", "epochs", "patience", "batch_frames", "learning_rate"):
            require(getattr(self, name) > 0, f"method.network.{name} must be above zero.")
        for name in ("context", "bottleneck", "weight_decay", "distortion"):
            require(getattr(self, name) >= 0, f"method.network.{name} must not be negative.")
        require(
            0 < self.cross_share < 1 and 0 <= self.dropout < 1,
            "method.network: cross_share must be between 0 and 1, and dropout from 0 to under 1.",
        )
