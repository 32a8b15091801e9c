"""The layers of a pretrained speech encoder, such as Whisper or wav2vec 2.0, as a feature.

``encoder_files`` finds a model's settings and weights, and ``encoder_families`` builds its network.
:class:`Encoder` runs that network on overlapping windows of an utterance, and carries its weights
into a checkpoint, which then needs no download.

In mixed precision the matrices are rounded to bfloat16 once, as the model is read. So a run, its
cache and its checkpoints all have the same weights, at half the size. A device that is quick in 16
bits also computes so, and any other computes with those values in float32.
"""

import hashlib
import math
import re
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from combo.audio.resampling import torchaudio
from combo.common.batching import run_in_buckets
from combo.common.device import Precision, memory_budget, scoring_precision, upload
from combo.common.errors import require
from combo.common.storable import Bulky, storable
from combo.common.storage import as_array, fingerprint
from combo.config.features import TUNED, MfccConfig
from combo.features import encoder_files
from combo.features.dataset import FrameCache
from combo.features.encoder_families import (
    SAMPLE_RATE,
    EncoderFamily,
    build_network,
    depth_of,
    family_of,
    in_float32,
)
from combo.features.encoder_files import Source
from combo.features.extractor import WaveformExtractor
from combo.features.front_end import FrontEnd

_OVERLAP = 0.2  # Windows share this much, and each keeps half, so frames have context both ways.
_CALL_FRAMES = 8000  # A GPU takes this many of the network's frames at once, which is 160 seconds.
_WORKING_COPIES = 32  # A layer is given memory for this many copies of a frame's hidden state.

_widening = threading.Lock()  # No thread may start on weights that another is converting.


@storable
class Encoder(WaveformExtractor, Bulky):
    """A feature that is the outputs of some layers of an encoder, side by side and projected.

    It holds, and runs, no layer above the highest of them.

    Args:
        name: The name of the feature.
        source: The id or folder that it came from, for messages. Of a folder it keeps only the
            name, since a checkpoint may be shared.
        settings: The ``model_type``, and the keys of ``config.json`` that decide the network.
        weights: The tensors, by their names in ``transformers``.
        layers: The layers whose outputs are used, counted from 1.
        projection: A matrix of (dimension, layers * width), or None to keep the outputs whole.
        mixed_precision: Whether it computes in 16 bits on any device that is quicker so. Otherwise
            only a GPU's batches do.
    """

    is_costly = True
    score_scale = 0.35  # It is low since each frame has the evidence of its neighbours too.
    projection: Tensor | None

    def __init__(
        self,
        framing: MfccConfig,
        sample_rate: int,
        name: str,
        source: str,
        settings: Mapping[str, Any],
        weights: Mapping[str, Tensor],
        layers: Sequence[int],
        projection: Tensor | None = None,
        mixed_precision: bool = False,
    ) -> None:
        settings = _truncated_settings(layers, settings, source)
        is_half_faster = Precision.of("auto", torch.device("cpu")).dtype == torch.bfloat16
        network = build_network(settings, weights, source, mixed_precision and is_half_faster)
        dimension = len(layers) * network.width if projection is None else len(projection)
        shift_seconds = network.stride / SAMPLE_RATE
        start_seconds = network.first_centre / SAMPLE_RATE
        super().__init__(framing, sample_rate, dimension, shift_seconds, start_seconds)
        self.name, self.source, self.settings = name, without_path(source), settings
        self.network, self.layers, self.mixed_precision = network, list(layers), mixed_precision
        self.register_buffer("projection", None if projection is None else projection.float())
        self._lower_layers: _LowerLayers | None = None
        self._may_be_trained = False
        self._digest: tuple[Any, str] | None = None  # after the weights' counts of changes

    @staticmethod
    def pretrained(
        framing: MfccConfig,
        sample_rate: int,
        name: str,
        source: str,
        layers: Sequence[int] = (),
        mixed_precision: bool = False,
    ) -> "Encoder":
        """Load an encoder from a folder or the Hugging Face Hub. By default it has all layers."""
        settings = encoder_files.read_settings(source)
        layers = layers or range(1, depth_of(settings, source) + 1)
        weights = encoder_files.read_weights(source, _truncated_settings(layers, settings, source))
        if mixed_precision:
            weights = {key: rounded(weight) for key, weight in weights.items()}
        return Encoder(
            framing, sample_rate, name, source, settings, weights, layers, None, mixed_precision
        )

    @property
    def weights(self) -> dict[str, Tensor]:
        """Return the network's present weights, in 16 bits wherever that loses nothing."""
        weights = dict(self.network.model.state_dict())
        if self.mixed_precision:
            for key, weight in weights.items():
                half = rounded(weight)
                if half.dtype != weight.dtype and torch.equal(half.to(weight.dtype), weight):
                    weights[key] = half
        return weights

    def summary(self) -> dict[str, Any]:
        # An optimiser may change a weight and leave its count of changes as it is.
        changes = [(id(weight), weight._version) for weight in self.network.parameters()]
        if self._digest is None or self._digest[0] != changes or self._may_be_trained:
            self._digest = changes, fingerprint(self.weights)
        # A run traces its models by their arrays, so these show it which stage tuned the encoder.
        vectors = [weight for weight in self.network.stack[-1].parameters() if weight.dim() == 1]
        return self._arguments(weights=[self._digest[1], vectors])

    def reduced(self, layers: Sequence[int], projection: Tensor) -> "Encoder":
        """Return an encoder of some of this one's layers, through ``projection``."""
        arguments = self._arguments(weights=self.weights, layers=layers, projection=projection)
        return Encoder(**arguments).to(self.window.device)

    def tuned(self, changed_weights: Mapping[str, Tensor]) -> "Encoder":
        """Return this encoder with the weights that fine-tuning has changed, under a new name."""
        weights = self.weights | dict(changed_weights)
        encoder = Encoder(**self._arguments(weights=weights, name=self.name + TUNED))
        encoder._lower_layers = self._lower_layers
        return encoder.to(self.window.device)

    def frozen_depth(self, tuned_layers: int | None) -> int:
        """Return how many layers lie below so many top ones. None stands for all the layers."""
        return 0 if tuned_layers is None else max(max(self.layers) - tuned_layers, 0)

    def cache_lower_layers(self, tuned_layers: int | None, cache: FrameCache) -> None:
        """Let the layers below the top ``tuned_layers`` run only once for any audio.

        Copies of this encoder share what is cached, unless they train a lower layer too. A GPU
        caches nothing, since it computes the layers faster than it could read them.
        """
        depth = self.frozen_depth(tuned_layers)
        kept = sorted({depth, *(layer for layer in self.layers if layer < depth)})
        is_cached = self._lower_layers is not None and self._lower_layers.kept == kept
        if depth and not is_cached and not self.window.is_cuda:
            self._lower_layers = _LowerLayers(kept, cache)

    def widen(self) -> None:
        """Make the weights that are not frozen float32, as 16 bits would lose a small update."""
        trainable = [weight for weight in self.network.parameters() if weight.requires_grad]
        self._may_be_trained |= bool(trainable)
        if self._lower_layers is not None:
            above = self.network.stack[self._lower_layers.kept[-1] :].parameters()
            if set(map(id, trainable)) - set(map(id, above)):  # The cached layers may change.
                self._lower_layers = None
        _widen(trainable)

    def train(self, mode: bool = True) -> "Encoder":
        """Set the mode, but drop no units or layers, as the Gaussians saw no such frames."""
        super().train(mode)
        self.network.eval()
        return self

    def encode(self, waveform: Tensor) -> Tensor:
        parts = []
        for samples, frames in self._windows(waveform):
            with self._precision().autocast():
                if self._lower_layers is None:
                    outputs = _run_window(self.network, samples)
                else:
                    outputs = self._lower_layers.run_window(self.network, samples)
            values = torch.cat([outputs.by_layer[layer] for layer in self.layers], dim=2)
            parts.append(self._project(values[0, : outputs.num_frames][frames]))
        return torch.cat(parts)

    def encode_several(self, waveforms: Sequence[Tensor]) -> list[Tensor]:
        """Encode each waveform. A GPU does so in padded batches, and a CPU one by one."""
        device, masks_padding = self.window.device, self.network.masks_padding
        if device.type != "cuda" or (torch.is_grad_enabled() and not masks_padding):
            return super().encode_several(waveforms)
        with memory_budget(device), _without_cudnn():
            windows = [list(self._windows(waveform)) for waveform in waveforms]
            with self._precision().autocast():
                inputs = [self.network.inputs(samples) for parts in windows for samples, _ in parts]
            padded = self._encode_batches([values for values, _ in inputs])
        outputs = (values[:count] for values, (_, count) in zip(padded, inputs, strict=True))
        return [torch.cat([next(outputs)[frames] for _, frames in parts]) for parts in windows]

    def _windows(self, waveform: Tensor) -> Iterator[tuple[Tensor, slice]]:
        """Yield the samples of each window, and which frames of its output to keep."""
        if self.sample_rate != SAMPLE_RATE:
            with in_float32(waveform.device):
                waveform = torchaudio().functional.resample(waveform, self.sample_rate, SAMPLE_RATE)
        for samples, frames in overlapping_windows(
            len(waveform), self.network.longest, self.network.stride
        ):
            yield waveform[samples], frames

    def _encode_batches(self, inputs: list[Tensor]) -> list[Tensor]:
        """Return the output for each of the layers' inputs, with any padding after it.

        Training takes them all at once. Otherwise they go in batches of like lengths, in 16 bits.
        """
        device = self.window.device
        if torch.is_grad_enabled():
            lengths = upload(np.array([len(values) for values in inputs]), device)
            padded = nn.utils.rnn.pad_sequence(inputs, batch_first=True)
            return list(self._encode_padded(self._precision().autocast(), padded, lengths))
        call_frames = _CALL_FRAMES if self.network.masks_padding else 0
        frame_bytes = 4 * self.network.width * (2 * max(self.layers) + _WORKING_COPIES)
        encode = partial(self._encode_padded, scoring_precision(device))
        return run_in_buckets(encode, inputs, call_frames, frame_bytes)

    def _encode_padded(self, precision: torch.autocast, inputs: Tensor, lengths: Tensor) -> Tensor:
        is_frame = torch.arange(inputs.shape[1], device=inputs.device) < lengths[:, None]
        with precision:
            outputs = self.network.layers(inputs, is_frame if len(inputs) > 1 else None)
        return self._project(torch.cat([outputs[layer - 1] for layer in self.layers], dim=2))

    def _project(self, values: Tensor) -> Tensor:
        return values.float() if self.projection is None else values.float() @ self.projection.T

    def _arguments(self, **changes: Any) -> dict[str, Any]:
        """Return the constructor's arguments, of which ``changes`` must have the weights."""
        names = ("framing", "sample_rate", "name", "source", "settings", "layers", "projection")
        return {name: getattr(self, name) for name in (*names, "mixed_precision")} | changes

    def _precision(self) -> Precision:
        """Return the precision in which to compute now, once the weights are fit for it."""
        device = self.window.device
        precision = Precision.of("auto" if self.mixed_precision else "float32", device)
        if torch.is_grad_enabled():
            self.widen()
            if precision.dtype == torch.float16:  # Its gradients would need a scaler.
                precision = Precision(device, torch.float32)
        if precision.dtype == torch.float32:
            _widen(self.network.parameters())
        return precision

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        """Make room for all the bits of the weights that ``load_state_dict`` brings."""
        self._lower_layers = None
        _widen(self.network.parameters())
        super()._load_from_state_dict(*args, **kwargs)


class _Outputs(NamedTuple):
    """The outputs of an encoder's layers for one window."""

    by_layer: dict[int, Tensor]  # Each is (1, frames, width), and they are counted from 1.
    num_frames: int  # Any frames after these are of added silence.


def _run_window(network: EncoderFamily, samples: Tensor) -> _Outputs:
    inputs, num_frames = network.inputs(samples)
    return _Outputs(dict(enumerate(network.layers(inputs[None], None), 1)), num_frames)


@dataclass(frozen=True, eq=False)
class _LowerLayers:
    """The outputs of the layers that fine-tuning leaves alone, on disk, by the hash of the audio.

    They are kept to the last bit, so the cache changes no result.

    Attributes:
        kept: The layers whose outputs are kept. The last is the highest that is frozen.
    """

    kept: list[int]
    cache: FrameCache

    def run_window(self, network: EncoderFamily, samples: Tensor) -> _Outputs:
        """Return the outputs of the kept layers and of all above them."""
        computed: list[_Outputs] = []

        def compute() -> list[np.ndarray]:
            computed.append(outputs := _run_window(network, samples))
            states = [as_array(outputs.by_layer[layer]) for layer in self.kept]
            return [np.array([outputs.num_frames]), *states]

        key = hashlib.sha256(as_array(samples).data).digest()
        num_frames, *arrays = self.cache.get(self, key, compute, at_once=True)
        if computed:
            return computed[0]
        by_layer = dict(zip(self.kept, map(_from_array, arrays), strict=True))
        depth = self.kept[-1]
        by_layer.update(enumerate(network.layers_above(depth, by_layer[depth]), depth + 1))
        return _Outputs(by_layer, num_frames.item())

    def __deepcopy__(self, memo: Any) -> "_LowerLayers":
        return self


def _from_array(array: np.ndarray) -> Tensor:
    """Return the states that ``as_array`` was given."""
    states = torch.from_numpy(array)
    return states.view(torch.bfloat16) if states.dtype == torch.int16 else states


def encoders_of(front_end: FrontEnd) -> list[Encoder]:
    """Return the pretrained encoders among the features that a front end reads."""
    return [feature for feature in front_end.extractors if isinstance(feature, Encoder)]


def encoder_named(name: str, encoders: Iterable[Encoder]) -> Encoder | None:
    """Return the encoder that has this name, or had it before any fine-tuning."""
    pattern = re.compile(f"{re.escape(name)}({TUNED})*")
    return next((encoder for encoder in encoders if pattern.fullmatch(encoder.name)), None)


def rounded(weight: Tensor) -> Tensor:
    """Return a matrix or a kernel in bfloat16, and a vector, which is small, as it is."""
    return weight.bfloat16() if weight.dim() > 1 else weight


def _widen(weights: Iterable[Tensor]) -> None:
    """Turn weights of bfloat16 into float32 in place, so that an optimiser still knows them."""
    with _widening:
        for weight in weights:
            if weight.dtype == torch.bfloat16:
                weight.data = weight.data.float()


@contextmanager
def _without_cudnn() -> Iterator[None]:
    """Turn off cuDNN, whose planning for each length and thread takes longer than the work."""
    backends = torch.backends
    had_convolutions, had_attention = backends.cudnn.enabled, backends.cuda.cudnn_sdp_enabled()
    backends.cudnn.enabled = False
    backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        backends.cudnn.enabled = had_convolutions
        backends.cuda.enable_cudnn_sdp(had_attention)


def without_path(source: str) -> str:
    """Return the id of a model on the Hub as it is, or the last name of a folder."""
    model = Source.parse(source).model
    path = Path(model.partition("@")[0]).expanduser()
    is_folder = path.is_absolute() or source.startswith(".") or len(path.parts) > 2
    return Path(source).name if is_folder or Path(model).is_dir() else source


def overlapping_windows(samples: int, longest: int, stride: int) -> Iterator[tuple[slice, slice]]:
    """Yield the samples of each overlapping window, and which of its own frames to keep.

    Args:
        samples: The length of the waveform.
        longest: The most samples in a window.
        stride: The samples from one frame to the next.
    """
    size = longest // stride
    last = max(math.ceil(samples / stride) - size, 0)
    starts = [*range(0, last, math.ceil((1 - _OVERLAP) * size)), last]  # in frames
    joins = [(earlier + size + later) // 2 for earlier, later in pairwise(starts)]
    for start, first, end in zip(starts, [0, *joins], [*joins, last + size], strict=True):
        yield slice(start * stride, (start + size) * stride), slice(first - start, end - start)


def _truncated_settings(
    layers: Sequence[int], settings: Mapping[str, Any], source: str
) -> dict[str, Any]:
    """Return the settings of a network that ends with the highest of ``layers``."""
    depth = depth_of(settings, source)
    require(
        layers and all(1 <= layer <= depth for layer in layers),
        f"{source} has layers 1 to {depth}, and {list(layers)} are asked for.",
    )
    return {**settings, family_of(settings, source).DEPTH: max(layers)}
