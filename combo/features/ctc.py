"""A CTC model in transformers' format, whose posteriors of tokens are a feature.

The model is an :class:`Encoder`, and a head that turns its last layer into tokens. Being a feature,
the network runs once for each utterance, however often that is searched. Only JSON and weights are
read, and only the settings that are listed here or in ``encoder_families`` reach ``transformers``.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from combo.common.errors import require
from combo.common.storable import storable
from combo.config.features import MfccConfig
from combo.features import encoder_files
from combo.features.encoder import Encoder
from combo.features.encoder_families import SAMPLE_RATE, depth_of, family_of, transformers
from combo.features.encoder_files import Source, read_json
from combo.features.extractor import Extractor, WaveformExtractor
from combo.features.model_parts import building, filled

_HEAD_KEYS = (
    *("vocab_size", "add_adapter", "output_hidden_size", "use_intermediate_ffn_before_adapter"),
    *("num_adapter_layers", "adapter_kernel_size", "adapter_stride", "adapter_act"),
)
_MAX_ADAPTER_LAYERS = 8
_MIN_SAMPLES = SAMPLE_RATE // 10  # Silence fills up a shorter waveform.
_SPACE = "\u2581"  # sentencepiece's mark of the start of a word


class CtcModel(NamedTuple):
    """A feature that gives log posteriors, (frames, tokens), and what its columns mean.

    Attributes:
        tokens: The text of each column. That of the blank, and of any other that is no text, is
            empty, and that of the word delimiter is a space.
        subsampling: The number of frames that repeat each of the network's own steps.
    """

    posteriors: Extractor
    tokens: Sequence[str]
    subsampling: int


@storable
class CtcPosteriors(WaveformExtractor):
    """The log posteriors of a CTC model's tokens. A frame repeats the network's step that it is in.

    Args:
        encoder: It gives the model's last layer.
        settings: The keys of ``config.json`` that decide the head.
        weights: The head's tensors, by their names in ``transformers``.
    """

    name = "ctc"
    is_normalised = False
    is_costly = True

    def __init__(
        self, encoder: Encoder, settings: Mapping[str, Any], weights: Mapping[str, Tensor]
    ) -> None:
        head = filled(_empty_head(encoder, settings), weights, encoder.source)
        shift, centre = encoder.frame_shift, encoder.framing.frame_seconds / 2
        super().__init__(
            encoder.framing, encoder.sample_rate, head.lm_head.out_features, shift, centre
        )
        self.encoder, self.settings, self.head = encoder, dict(settings), head
        step_seconds = encoder.shift_seconds * head.stride
        self.subsampling = round(step_seconds / shift)
        require(
            abs(self.subsampling * shift - step_seconds) < 1e-6,
            f"{encoder.source} takes steps of {step_seconds:g} s, and not of whole frames of "
            f"{shift:g} s.",
        )

    @property
    def weights(self) -> dict[str, Tensor]:
        """Return the head's present weights, after any fine-tuning."""
        return dict(self.head.state_dict(keep_vars=True))

    def train(self, mode: bool = True) -> "CtcPosteriors":
        """Set the mode, but drop no units or layers, just as the encoder drops none."""
        super().train(mode)
        self.head.eval()
        return self

    def encode(self, waveform: Tensor) -> Tensor:
        return self.encode_several([waveform])[0]

    def encode_several(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        """Return the log posteriors of each waveform, (frames, tokens)."""
        padded = [
            nn.functional.pad(waveform, (0, max(_MIN_SAMPLES - len(waveform), 0)))
            for waveform in waveforms
        ]
        results = []
        for waveform, states in zip(waveforms, self.encoder.encode_several(padded), strict=True):
            posteriors = self.head(states[None].float())[0].log_softmax(1)
            length = max((len(waveform) - self.frame_samples) // self.shift_samples, 0) + 1
            steps = torch.arange(length, device=states.device) // self.subsampling
            results.append(posteriors[steps.clamp(max=len(posteriors) - 1)])
        return results


def read_ctc_model(source: str) -> CtcModel:
    """Read a CTC model from a folder or the Hugging Face Hub.

    Args:
        source: A folder, an id or ``id@revision``, with any ``:language`` for an adapter of MMS.

    Raises:
        ComboError: The model cannot be had, has no CTC head, or its tokens are not letters.
    """
    files, settings = Source.parse(source), encoder_files.read_settings(source)
    published = read_json(files.find("config.json"))
    tokens = _read_tokens(files, published)
    depth = depth_of(settings, source)
    encoder = Encoder.pretrained(MfccConfig(), SAMPLE_RATE, CtcPosteriors.name, source, [depth])
    # Defaults are written out, since a later version of the library may have others.
    defaults = transformers().AutoConfig.for_model(settings["model_type"]).to_dict()
    defaults["output_hidden_size"] = settings["hidden_size"]
    head = {key: published.get(key) or defaults[key] for key in _HEAD_KEYS if key in defaults}

    names = list(_empty_head(encoder, head).state_dict())
    outputs = [name for name in names if name.startswith("lm_head.")]
    weights = encoder_files.read_named_weights(source, outputs)
    require(weights, f"{source} has no CTC head. An encoder alone serves in method=pretrained.")
    weights |= encoder_files.read_named_weights(source, sorted(set(names) - set(outputs)))
    head["vocab_size"] = len(weights[outputs[0]])  # Each language of MMS has its own.
    posteriors = CtcPosteriors(encoder, head, weights)
    columns = [tokens.get(column, "") for column in range(posteriors.dimension)]
    return CtcModel(posteriors, columns, posteriors.subsampling)


class _Head(nn.Module):
    """All that follows the last layer in a CTC model of transformers, under the names there.

    Attributes:
        stride: The encoder's frames for each step that it gives.
    """

    def __init__(self, model: Any) -> None:
        super().__init__()
        base, config = model.base_model, model.config
        has_norm = getattr(config, "do_stable_layer_norm", False)
        self.encoder = nn.ModuleDict({"layer_norm": base.encoder.layer_norm} if has_norm else {})
        self.intermediate_ffn = getattr(base, "intermediate_ffn", None)
        self.adapter, self.lm_head = getattr(base, "adapter", None), model.lm_head
        self.stride = config.adapter_stride**config.num_adapter_layers if self.adapter else 1

    def forward(self, states: Tensor) -> Tensor:
        """Turn the last layer's output, (1, frames, width), into logits, (1, steps, tokens)."""
        for norm in self.encoder.values():
            states = norm(states)
        if self.intermediate_ffn is not None:
            states = states + 0.5 * self.intermediate_ffn(states)
        return self.lm_head(states if self.adapter is None else self.adapter(states))


def _empty_head(encoder: Encoder, settings: Mapping[str, Any]) -> _Head:
    """Return the head that follows ``encoder``, with shapes in place of weights."""
    source, library = encoder.source, transformers()
    allowed = {*family_of(encoder.settings, source).KEYS, *_HEAD_KEYS}
    keys = {key: value for key, value in {**encoder.settings, **settings}.items() if key in allowed}
    require(
        keys.get("num_adapter_layers", 0) in range(_MAX_ADAPTER_LAYERS + 1),
        f"{source} must have at most {_MAX_ADAPTER_LAYERS} for num_adapter_layers.",
    )
    with building(source):
        config = library.AutoConfig.for_model(encoder.settings["model_type"], **keys)
        return _Head(library.AutoModelForCTC.from_config(config))


def _read_tokens(files: Source, config: Mapping[str, Any]) -> dict[int, str]:
    """Return the text of each token by its column, in the form of :attr:`CtcModel.tokens`."""
    vocabulary = read_json(files.find("vocab.json"))
    require(
        vocabulary,
        f"{files.model} has no vocab.json, which lists the letters of a CTC model. An encoder "
        "alone serves in method=pretrained.",
    )
    by_language = [value for value in vocabulary.values() if isinstance(value, dict)]
    if by_language:
        require(
            files.language in vocabulary or len(by_language) == 1,
            f"{files.model} has letters for {len(by_language)} languages. Name one that its "
            f"vocab.json has, as in {files.model}:{next(iter(vocabulary))}.",
        )
        vocabulary = vocabulary.get(files.language or "", by_language[0])
    tokenizer = read_json(files.find("tokenizer_config.json"))
    writes_phonemes = "Phoneme" in str(tokenizer.get("tokenizer_class"))
    writes_pieces = sum(token.startswith(_SPACE) for token in vocabulary) > 1
    require(
        not writes_phonemes and not writes_pieces,
        f"{files.model} writes phonemes or pieces of words. A CTC model must write letters.",
    )

    def named(key: str, default: str) -> str:
        token = tokenizer.get(key) or default
        return str(token.get("content") if isinstance(token, dict) else token)

    texts = {named(f"{kind}_token", ""): "" for kind in ("pad", "unk", "bos", "eos")}
    texts |= {named("word_delimiter_token", "|"): " ", _SPACE: " "}
    require(
        all(isinstance(column, int) for column in vocabulary.values()),
        f"The vocab.json of {files.model} must give a number for each token.",
    )
    tokens = {column: texts.get(token, token) for token, column in vocabulary.items()}
    return tokens | {config.get("pad_token_id", 0): ""}  # Training took this one for the blank.
