"""Silero VAD, a small network that gives the odds of speech in every 32 ms of audio.

The weights are those inside the ``silero-vad`` package (MIT). They are run here, over a whole
stretch of audio at once. The package's own TorchScript model takes one step at a time, which costs
as much as recognising the speech, and importing the package sets torch to one thread for the whole
program. The tests hold the two equal.
"""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn.functional import conv1d, pad

from combo.common.errors import ComboError

SAMPLE_RATE = 16000
STEP_SAMPLES = 512
_CONTEXT_SAMPLES = 64  # A step also sees so many samples before it, and mirrors as many at its end.
_WINDOW_SAMPLES = 256  # the length of each of a step's four spectra
_STRIDES = (1, 2, 2, 1)  # These take the convolutions from four spectra to one vector.
_WIDTH = 128  # the size of that vector, and of the LSTM's state
_STEPS_AT_ONCE = 256  # The convolutions are quickest when their values fit in the CPU's cache.


@torch.no_grad()
def speech_log_odds(samples: np.ndarray) -> np.ndarray:
    """Return the log-odds of speech at each step of some audio, computed on the CPU.

    Args:
        samples: One or more, as float32 at ``SAMPLE_RATE``. Zeros fill up the last step.

    Raises:
        ComboError: If the ``silero-vad`` package is not installed.
    """
    weights, lstm = _network()
    padded = pad(torch.from_numpy(samples), (_CONTEXT_SAMPLES, -len(samples) % STEP_SAMPLES))
    steps = padded.unfold(0, _CONTEXT_SAMPLES + STEP_SAMPLES, STEP_SAMPLES)
    with torch.autocast("cpu", enabled=False):
        states, _ = lstm(torch.cat([_encode(run, weights) for run in steps.split(_STEPS_AT_ONCE)]))
        log_odds = conv1d(states.relu().T, weights["final_conv.weight"], weights["final_conv.bias"])
    return log_odds[0].numpy()


def data_folder() -> Path:
    """Return the folder of the package's models, without importing the package."""
    spec = find_spec("silero_vad")
    if spec is None or spec.origin is None:
        raise ComboError("Finding speech needs the silero-vad package: pip install silero-vad")
    return Path(spec.origin).parent / "data"


def _encode(steps: Tensor, weights: dict[str, Tensor]) -> Tensor:
    """Turn the samples of each step, with their context, into a vector: (steps, width)."""
    mirrored = pad(steps, (0, _CONTEXT_SAMPLES), "reflect")
    frames = mirrored.unfold(1, _WINDOW_SAMPLES, _WINDOW_SAMPLES // 2)
    window = weights["stft_conv.weight"][0, 0]  # This is the Fourier basis at zero hertz.
    values = torch.fft.rfft(frames * window).abs().transpose(1, 2)
    for number, stride in enumerate(_STRIDES, 1):
        weight, bias = weights[f"conv{number}.weight"], weights[f"conv{number}.bias"]
        values = conv1d(values, weight, bias, stride, padding=1).relu()
    return values[:, :, 0]


@cache
def _network() -> tuple[dict[str, Tensor], torch.nn.LSTM]:
    """Return all the weights by name, and the LSTM that has some of them."""
    weights = load_file(data_folder() / "silero_vad_16k.safetensors")
    # A layer that is made on the meta device draws no random numbers, so seeded runs stay the same.
    lstm = torch.nn.LSTM(_WIDTH, _WIDTH, device="meta", dtype=torch.float32).to_empty(device="cpu")
    lstm.load_state_dict(
        {name: weights[f"lstm_cell.{name.removesuffix('_l0')}"] for name in lstm.state_dict()}
    )
    return weights, lstm
