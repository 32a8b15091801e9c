"""The families of pretrained encoders: what each is built from, and how audio goes through it.

The networks are those of the ``transformers`` library, which is imported only when one is needed.
:func:`build_network` makes one from plain settings and tensors, of which neither can name any code.
"""

import functools
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import ModuleType
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from combo.audio.resampling import torchaudio
from combo.common.device import Precision, upload
from combo.common.errors import ComboError, abridge, require

SAMPLE_RATE = 16000  # Every family reads audio at this rate.

_MAX_LAYERS = 200
_TRANSFORMER_KEYS = [
    *("num_hidden_layers", "hidden_size", "num_attention_heads", "intermediate_size"),
    *("hidden_act", "layer_norm_eps"),
]

_hooked = threading.local()  # ``outputs`` collects each layer's output during a thread's call.


def transformers() -> ModuleType:
    """Import ``transformers``, and return it. If it cannot be used, say how to install it."""
    try:
        import transformers
    except ImportError as error:
        raise ComboError(
            f"A pretrained encoder needs the transformers library ({error}). In combo's folder, "
            "run: pip install '.[pretrained]'"
        ) from error
    if not transformers.is_torch_available():
        raise ComboError(
            f"transformers {transformers.__version__} does not work with torch {torch.__version__}"
            ". In combo's folder, run: pip install '.[pretrained]'"
        )
    return transformers


class EncoderFamily(nn.Module, ABC):
    """A network that takes a waveform to the output of every layer, in two halves.

    The first half, :meth:`inputs`, scales one waveform and makes its frames. The second,
    :meth:`layers`, takes padded batches.

    Attributes:
        KEYS: The only settings that reach ``transformers``. Others could name code to fetch, as
            ``auto_map`` and ``attn_implementation`` do.
        DEPTH: The setting that gives the number of layers.
        model: The module of ``transformers``.
        width: The size of a layer's output for one frame.
        stride: The samples from one frame to the next.
        first_centre: The centre of the first frame, in samples.
        longest: The most samples that it takes at once.
        masks_padding: Whether the layers give each row of a padded batch what it gets alone.
    """

    KEYS: ClassVar[list[str]]
    DEPTH: ClassVar[str] = "num_hidden_layers"

    model: Any
    width: int
    stride: int
    first_centre: float
    longest: int = 30 * SAMPLE_RATE
    masks_padding: bool = True

    @abstractmethod
    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__()

    def _config(self, settings: Mapping[str, Any]) -> Any:
        """Return the library's config, less masking, which has weights that only training needs."""
        allowed = {key: settings[key] for key in self.KEYS if key in settings}
        return transformers().AutoConfig.for_model(
            settings["model_type"], **allowed, mask_time_prob=0.0
        )

    @abstractmethod
    def inputs(self, waveform: Tensor) -> tuple[Tensor, int]:
        """Return what the layers read, (frames, values), and how many of the frames to keep."""

    @abstractmethod
    def layers(self, inputs: Tensor, is_frame: Tensor | None) -> list[Tensor]:
        """Return each layer's output, (rows, frames, width). ``is_frame`` is false for padding."""

    @property
    def stack(self) -> nn.ModuleList:
        """Return the layers, from the lowest."""
        return self.model.encoder.layers

    def layers_above(self, depth: int, states: Tensor) -> list[Tensor]:
        """Go on from the output of layer ``depth``, and return that of each layer above it.

        ``states`` is (1, frames, width), with no padding.
        """
        outputs, positions = [states], self._positions(states)
        for layer in self.stack[depth:]:
            outputs.append(_hidden_states(layer(outputs[-1], None, **positions)))
        return outputs[1:]

    def _positions(self, states: Tensor) -> dict[str, Tensor]:
        """Return the arguments by which every layer is told of the frames' positions, if any."""
        return {}

    def operations(self) -> float:
        """Return the multiplications and additions with which a layer reads a second of audio."""
        return 2 * sum(map(torch.numel, self.stack[-1].parameters())) * SAMPLE_RATE / self.stride


class Whisper(EncoderFamily):
    """The encoder of Whisper, which is a transformer on log mel energies."""

    KEYS: ClassVar[list[str]] = [
        *("encoder_layers", "d_model", "encoder_attention_heads", "encoder_ffn_dim"),
        *("activation_function", "num_mel_bins", "max_source_positions"),
    ]
    DEPTH = "encoder_layers"
    _FFT, _HOP = 400, 160

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__(settings)
        config = self._config(settings)
        self.model = transformers().models.whisper.modeling_whisper.WhisperEncoder(config)
        self.model.layer_norm = nn.Identity()  # It follows the last layer, and is no part of it.
        self.width, self.stride, self.first_centre = config.d_model, 2 * self._HOP, 0.0
        self.longest = config.max_source_positions * self.stride
        self.mel_bins = config.num_mel_bins

    def inputs(self, waveform: Tensor) -> tuple[Tensor, int]:
        # Whisper was trained on speech that silence follows, and blurs the end without some.
        frames = math.ceil(len(waveform) / self.stride)
        silence = min(SAMPLE_RATE, self.longest - len(waveform))
        with in_float32(waveform.device):
            levels = self._log_mel(nn.functional.pad(waveform, (0, silence)))
        # The model's own forward takes nothing but 30 seconds.
        model, gelu = self.model, nn.functional.gelu
        states = gelu(model.conv2(gelu(model.conv1(levels[None])))).transpose(1, 2)
        return states[0].float() + model.embed_positions.weight[: states.shape[1]], frames

    def _log_mel(self, waveform: Tensor) -> Tensor:
        """Return the log mel energies, (bins, frames), scaled as Whisper scales them."""
        window = torch.hann_window(self._FFT, device=waveform.device)
        spectra = torch.stft(waveform, self._FFT, self._HOP, window=window, return_complex=True)
        powers = torch.view_as_real(spectra[:, :-1]).square().sum(2)
        filters = upload(_slaney_filters(self.mel_bins, self._FFT), waveform.device)
        levels = (filters @ powers).clamp(min=1e-10).log10()
        return (torch.maximum(levels, levels.max() - 8) + 4) / 4

    def layers(self, inputs: Tensor, is_frame: Tensor | None) -> list[Tensor]:
        mask = None if is_frame is None else torch.where(is_frame, 0.0, -math.inf)[:, None, None]
        outputs = [inputs]
        for layer in self.model.layers:
            outputs.append(_hidden_states(layer(outputs[-1], mask)))
        return outputs[1:]

    @property
    def stack(self) -> nn.ModuleList:
        return self.model.layers


class Wav2Vec2(EncoderFamily):
    """The encoder of wav2vec 2.0, which is a transformer on convolutions of the waveform.

    It serves XLS-R, MMS, HuBERT and WavLM too, which read the waveform in the same way.
    """

    KEYS: ClassVar[list[str]] = [
        *_TRANSFORMER_KEYS,
        *("conv_dim", "conv_stride", "conv_kernel", "conv_bias", "do_stable_layer_norm"),
        *("feat_extract_norm", "feat_extract_activation", "feat_proj_layer_norm"),
        *("num_conv_pos_embeddings", "num_conv_pos_embedding_groups", "conv_pos_batch_norm"),
        *("adapter_attn_dim", "num_buckets", "max_bucket_distance"),
    ]

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__(settings)
        config = self._config(settings)
        self.model = transformers().AutoModel.from_config(config)
        if config.do_stable_layer_norm:
            self.model.encoder.layer_norm = nn.Identity()  # It follows the last layer.
        self.standardises = settings["do_normalize"]
        self.width, self.stride = config.hidden_size, math.prod(config.conv_stride)
        span = 1  # the samples that one frame sees
        for kernel, stride in zip(config.conv_kernel[::-1], config.conv_stride[::-1], strict=True):
            span = (span - 1) * stride + kernel
        self.first_centre = span / 2
        # Batch norm would turn the zeros of padding into values that the next convolution sees.
        self.masks_padding = not getattr(config, "conv_pos_batch_norm", False)
        for layer in self.model.encoder.layers:
            layer.register_forward_hook(_collect_output)

    def inputs(self, waveform: Tensor) -> tuple[Tensor, int]:
        if self.standardises:
            waveform = nn.functional.layer_norm(waveform, waveform.shape, eps=1e-7)
        frames = self.model.feature_extractor(waveform[None])[0].T
        return frames, len(frames)

    def layers(self, inputs: Tensor, is_frame: Tensor | None) -> list[Tensor]:
        # Only the model's own forward gives every layer's output, and that takes padded audio,
        # whose length the normalisation in its first convolution would feel.
        _hooked.outputs = []
        projected = _hidden_states(self.model.feature_projection(inputs))
        self.model.encoder(projected, attention_mask=is_frame)
        return vars(_hooked).pop("outputs")

    def _positions(self, states: Tensor) -> dict[str, Tensor]:
        attention: Any = self.stack[0].attention
        if not hasattr(attention, "compute_bias"):  # Only WavLM has this.
            return {}
        return {"position_bias": attention.compute_bias(states.shape[1], states.shape[1])}


class W2vBert(EncoderFamily):
    """The encoder of w2v-BERT 2.0, which is a conformer on pairs of filter-bank frames."""

    KEYS: ClassVar[list[str]] = [
        *_TRANSFORMER_KEYS,
        *("feature_projection_input_dim", "conv_depthwise_kernel_size"),
        *("position_embeddings_type", "rotary_embedding_base"),
        *("left_max_position_embeddings", "right_max_position_embeddings"),
    ]

    def __init__(self, settings: Mapping[str, Any]) -> None:
        super().__init__(settings)
        config = self._config(settings)
        self.model = transformers().AutoModel.from_config(config)
        self.mel_bins = config.feature_projection_input_dim // 2
        self.width, self.stride, self.first_centre = config.hidden_size, 320, 280.0

    def inputs(self, waveform: Tensor) -> tuple[Tensor, int]:
        fbank = torchaudio().compliance.kaldi.fbank
        with in_float32(waveform.device):
            levels = fbank(waveform[None] * 2**15, num_mel_bins=self.mel_bins)
        levels = (levels - levels.mean(0)) / (levels.var(0) + 1e-7).sqrt()
        pairs = len(levels) // 2
        return levels[: 2 * pairs].reshape(pairs, -1), pairs

    def layers(self, inputs: Tensor, is_frame: Tensor | None) -> list[Tensor]:
        output = self.model(inputs, attention_mask=is_frame, output_hidden_states=True)
        return list(output.hidden_states[1:])

    def _positions(self, states: Tensor) -> dict[str, Tensor]:
        embed = self.model.encoder.embed_positions
        return {} if embed is None else {"relative_position_embeddings": embed(states)}


FAMILIES: dict[str, type[EncoderFamily]] = {  # by the model_type of config.json
    "whisper": Whisper,
    "wav2vec2": Wav2Vec2,
    "hubert": Wav2Vec2,
    "wavlm": Wav2Vec2,
    "wav2vec2-bert": W2vBert,
}


def family_of(settings: Mapping[str, Any], source: str) -> type[EncoderFamily]:
    """Return the family of a model's ``settings``. ``source`` names the model in an error."""
    model_type = settings.get("model_type")
    require(
        isinstance(model_type, str) and model_type in FAMILIES,
        f"{source} is a model of type {model_type}. An encoder must be one of "
        f"{', '.join(FAMILIES)}.",
    )
    return FAMILIES[str(model_type)]


def depth_of(settings: Mapping[str, Any], source: str) -> int:
    """Return the number of layers that a model's ``settings`` ask for, if it is plausible."""
    key = family_of(settings, source).DEPTH
    depth = settings.get(key, 0)
    require(
        isinstance(depth, int) and 0 < depth <= _MAX_LAYERS,
        f"{source} must have {key} from 1 to {_MAX_LAYERS}, and has {depth!r}.",
    )
    return depth


def empty_network(settings: Mapping[str, Any], source: str) -> EncoderFamily:
    """Return the network with shapes in place of weights, so that it takes no memory."""
    family, library = family_of(settings, source), transformers()
    from transformers.initialization import no_init_weights

    try:
        with torch.device("meta"), no_init_weights():
            return family(settings)
    except ComboError:
        raise
    except Exception as error:  # transformers raises kinds of its own.
        raise ComboError(
            f"transformers {library.__version__} cannot build {source} from its settings: {error}"
        ) from error


def build_network(
    settings: Mapping[str, Any], weights: Mapping[str, Tensor], source: str, keeps_half: bool
) -> EncoderFamily:
    """Return the network of ``settings`` on the CPU, with copies of ``weights``.

    Those may hold more layers than the settings ask for. ``source`` names the model in an error.
    A weight in bfloat16 stays so if ``keeps_half``, and all others become float32.
    """
    network = empty_network(settings, source)
    expected = network.model.state_dict()
    faulty = [
        name
        for name, template in expected.items()
        if name not in weights or weights[name].shape != template.shape
    ]
    require(
        not faulty,
        f"{source} lacks weights of the shape that transformers {transformers().__version__} "
        f"wants for {abridge(faulty)}. It is damaged, or needs another version of transformers.",
    )
    copies = {}
    for name, template in expected.items():
        is_kept = keeps_half and weights[name].dtype == torch.bfloat16
        dtype = torch.bfloat16 if is_kept else template.dtype
        copies[name] = weights[name].detach().to("cpu", dtype, copy=True)
    network.model.load_state_dict(copies, assign=True)
    if any(buffer.is_meta for buffer in network.buffers()):
        # Some tables are computed and not stored, so the network must be built in earnest.
        network = type(network)(settings)
        network.model.load_state_dict(copies, assign=True)
    return network.eval()


def in_float32(device: torch.device) -> torch.autocast:
    """Return a context with no mixed precision, which is too coarse for signal processing."""
    return Precision(device, torch.float32).autocast()


def _hidden_states(output: Tensor | tuple[Tensor, ...]) -> Tensor:
    """Return the hidden states that a module gave, alone or first in a tuple."""
    return output[0] if isinstance(output, tuple) else output


def _collect_output(layer: nn.Module, inputs: Any, output: Any) -> None:
    if hasattr(_hooked, "outputs"):
        _hooked.outputs.append(_hidden_states(output))


@functools.cache
def _slaney_filters(bins: int, fft_size: int) -> Tensor:
    bands = (0.0, SAMPLE_RATE / 2, bins, SAMPLE_RATE, "slaney", "slaney")
    return torchaudio().functional.melscale_fbanks(fft_size // 2 + 1, *bands).T.contiguous()
