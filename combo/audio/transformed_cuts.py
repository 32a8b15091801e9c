"""Transformed cuts."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from lhotse import AudioSource, Recording
from lhotse.augmentation import AudioTransform, Speed, Tempo
from lhotse.cut import Cut, MixedCut

from combo.audio.resampling import resampled, torchaudio
from combo.common.errors import InputError, input_error

# --- Cuts that lhotse perturbs, pads or mixes. It does that work, on samples that combo decodes.

SourceAdapter = Callable[[AudioSource], AudioSource]

_TEMPO_PADDING = 0.25  # seconds, which push the last of the speech out of the filter


def load_transformed_cut(cut: Cut, adapt_source: SourceAdapter) -> tuple[np.ndarray, int]:
    """The samples of a cut's first channel, and their rate."""
    if not cut.has_recording:
        raise input_error(f"cut {cut.id}", "has no recording")
    try:
        samples = _adapted_cut(cut, adapt_source).load_audio()
    except Exception as error:  # lhotse raises errors of every kind
        first: BaseException = error  # and raises each again, with its own arguments in the message
        while isinstance(first.__context__, InputError):
            first = first.__context__
        if isinstance(first, InputError):
            raise first from None
        raise input_error(f"cut {cut.id}", f"cannot be read as audio ({error})") from None
    return np.array(samples[0], dtype=np.float32), cut.sampling_rate


def _adapted_cut(cut: Any, adapt_source: SourceAdapter) -> Cut:
    if isinstance(cut, MixedCut):
        tracks = [replace(track, cut=_adapted_cut(track.cut, adapt_source)) for track in cut.tracks]
        return replace(cut, tracks=tracks)
    if getattr(cut, "recording", None) is None:  # padding
        return cut
    return replace(cut, recording=_adapted_recording(cut.recording, adapt_source))


def _adapted_recording(recording: Recording, adapt_source: SourceAdapter) -> Recording:
    sources = [adapt_source(each) for each in recording.sources]
    transforms = [
        each if isinstance(each, AudioTransform) else AudioTransform.from_dict(each)
        for each in recording.transforms or []
    ]
    return replace(recording, sources=sources, transforms=[*map(_adapted, transforms)] or None)


def _adapted(transform: AudioTransform) -> AudioTransform:
    if isinstance(transform, Speed):
        return _Speed(transform.factor)
    if isinstance(transform, Tempo) and not _has_sox():
        return _FfmpegTempo(transform.factor)
    return transform


def _has_sox() -> bool:
    return hasattr(torchaudio(), "sox_effects")


class _Speed(Speed):
    """Gives what lhotse's own does, in less time."""

    def __call__(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        rates = (round(sampling_rate * self.factor), int(sampling_rate))
        return np.stack([resampled(row, *rates, zero_crossings=6) for row in samples])


class _FfmpegTempo(Tempo):
    """Changes the tempo and keeps the pitch. lhotse's own needs SoX, which torchaudio dropped."""

    def __call__(self, samples: np.ndarray, sampling_rate: int) -> np.ndarray:
        return np.stack([_at_tempo(row, int(sampling_rate), self.factor) for row in samples])


def _at_tempo(samples: np.ndarray, rate: int, factor: float) -> np.ndarray:
    import av

    if not 0.25 <= factor <= 100:
        raise ValueError(f"a tempo perturbation of {factor:g} is outside 0.25 to 100")
    graph = av.filter.Graph()
    source = graph.add_abuffer(
        sample_rate=rate, format="flt", layout="mono", time_base=Fraction(1, rate)
    )
    steps = [factor] if factor >= 0.5 else [factor**0.5] * 2  # the filter goes no lower
    filters = [graph.add("atempo", repr(float(step))) for step in steps]
    graph.link_nodes(source, *filters, graph.add("abuffersink")).configure()
    padded = np.pad(samples.astype(np.float32), (0, round(_TEMPO_PADDING * rate * max(factor, 1))))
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
