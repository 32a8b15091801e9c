"""The samples of cuts that lhotse perturbs, pads or mixes.

lhotse does that work, but on a copy of the cut in which some parts are replaced. The sources are
ones that combo decodes, so that every format can be perturbed. Speed perturbation uses a quicker
resampler, and tempo perturbation uses FFmpeg where torchaudio has no SoX.
"""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from lhotse import AudioSource, Recording
from lhotse.augmentation import AudioTransform, Speed, Tempo
from lhotse.cut import Cut, MixedCut

from combo.audio.resampling import resample, torchaudio
from combo.common.errors import InputError, input_error

SourceAdapter = Callable[[AudioSource], AudioSource]

_TEMPO_PADDING_SECONDS = 0.25  # of silence, which pushes the last of the speech out of the filter


def load_transformed_cut(cut: Cut, adapt_source: SourceAdapter) -> tuple[np.ndarray, int]:
    """Return the float32 samples of a cut's first channel, and their rate.

    Args:
        adapt_source: Returns the source that lhotse should read in place of one of the cut's.

    Raises:
        InputError: If the cut has no recording, or cannot be read.
    """
    if not cut.has_recording:
        raise input_error(f"cut {cut.id}", "has no recording")
    try:
        samples = _adapted_cut(cut, adapt_source).load_audio()
    except Exception as error:  # lhotse raises errors of every kind.
        # It also raises an error again at each level, with its own arguments in the message.
        original: BaseException = error
        while isinstance(original.__context__, InputError):
            original = original.__context__
        if isinstance(original, InputError):
            raise original from None
        raise input_error(f"cut {cut.id}", f"cannot be read as audio ({error})") from None
    return np.array(samples[0], dtype=np.float32), cut.sampling_rate


def _adapted_cut(cut: Any, adapt_source: SourceAdapter) -> Cut:
    if isinstance(cut, MixedCut):
        tracks = [replace(track, cut=_adapted_cut(track.cut, adapt_source)) for track in cut.tracks]
        return replace(cut, tracks=tracks)
    if getattr(cut, "recording", None) is None:  # A cut of padding has none.
        return cut
    return replace(cut, recording=_adapted_recording(cut.recording, adapt_source))


def _adapted_recording(recording: Recording, adapt_source: SourceAdapter) -> Recording:
    sources = [adapt_source(source) for source in recording.sources]
    transforms = [_adapted_transform(transform) for transform in recording.transforms or []]
    return replace(recording, sources=sources, transforms=transforms or None)


def _adapted_transform(transform: AudioTransform | dict[str, Any]) -> AudioTransform:
    if not isinstance(transform, AudioTransform):
        transform = AudioTransform.from_dict(transform)
    if isinstance(transform, Speed):
        return _Speed(transform.factor)
    if isinstance(transform, Tempo) and not hasattr(torchaudio(), "sox_effects"):
        return _FfmpegTempo(transform.factor)
    return transform


class _Speed(Speed):
    """Speed perturbation that gives what lhotse's does, in less time."""

    def __call__(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        rates = (round(sampling_rate * self.factor), int(sampling_rate))
        return np.stack([resample(row, *rates, zero_crossings=6) for row in samples])


class _FfmpegTempo(Tempo):
    """A change of tempo that keeps the pitch. lhotse's needs SoX, which torchaudio dropped."""

    def __call__(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        return np.stack([_at_tempo(row, int(sampling_rate), self.factor) for row in samples])


def _at_tempo(samples: np.ndarray, rate: int, factor: float) -> np.ndarray:
    """Return one channel ``factor`` times as fast, by FFmpeg's ``atempo`` filter."""
    import av

    if not 0.25 <= factor <= 100:
        raise ValueError(f"a tempo perturbation of {factor:g} is outside 0.25 to 100")
    graph = av.filter.Graph()
    source = graph.add_abuffer(
        sample_rate=rate, format="flt", layout="mono", time_base=Fraction(1, rate)
    )
    # One filter slows the audio to half at most, so a lower factor takes two.
    steps = [factor] if factor >= 0.5 else [factor**0.5] * 2
    filters = [graph.add("atempo", repr(float(step))) for step in steps]
    graph.link_nodes(source, *filters, graph.add("abuffersink")).configure()
    padding = round(_TEMPO_PADDING_SECONDS * rate * max(factor, 1))
    padded = np.pad(samples.astype(np.float32), (0, padding))
    frame = av.AudioFrame.from_ndarray(padded[None], "flt", "mono")
    frame.sample_rate, frame.pts = rate, 0
    graph.push(frame)
    graph.push(None)
    blocks = []
    try:
        while True:
            blocks.append(np.array(graph.pull().to_ndarray()[0]))
    except av.EOFError:
        return np.concatenate(blocks)[: round(len(samples) / factor)]
