"""Settings of a pretrained encoder as a feature."""

from dataclasses import dataclass, field

from combo.common.errors import require


@dataclass
class EncoderConfig:
    # A folder or a Hugging Face id[@revision], and any :language.
    model: str = "openai/whisper-base"
    layers: list[int] = field(default_factory=list)  # counted from 1; the probe chooses if empty
    max_layer: int | None = None  # the highest that the probe may choose, which bounds the cost
    dimension: int = 128  # to which the layers are reduced
    probe_minutes: float = 12.0  # of the training speech

    def __post_init__(self) -> None:
        require(self.model, "method.encoder.model needs a Hugging Face id or a folder.")
        require(
            min(self.dimension, self.probe_minutes) > 0,
            "method.encoder: dimension and probe_minutes must be above 0.",
        )
        require(
            all(layer > 0 for layer in self.layers) and len(set(self.layers)) == len(self.layers),
            "method.encoder.layers counts from 1, and may name a layer only once.",
        )
        require(
            self.max_layer is None or (self.max_layer > 0 and not self.layers),
            "method.encoder.max_layer must be at least 1, and cannot be set beside layers.",
        )
