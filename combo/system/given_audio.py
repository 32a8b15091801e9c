"""The audio that a caller gives to a recogniser, in any of its forms, as cuts.

Paths, open files, bytes and arrays all become sources, and then pass the checks of a file that
``combo transcribe`` reads.
"""

from collections.abc import Iterable, Mapping, Set
from numbers import Integral, Number
from os import PathLike, fsdecode
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeAlias, TypeVar

import numpy as np
from lhotse import AudioSource, MonoCut
from lhotse.cut import Cut
from torch import Tensor

from combo.audio.in_memory import Samples, as_mono_cut, encoded_source, samples_source
from combo.audio.samples import speaker_of
from combo.audio.sources import file_source, source_name
from combo.common.errors import ComboError, require
from combo.corpus.bare_audio import BareAudio, bare_audio_of
from combo.corpus.utterances import CutMaker, ListedUtterance
from combo.features.speakers import with_speaker_clusters
from combo.language.spelling import compose

# One recording, in any form.
Audio: TypeAlias = str | PathLike[str] | bytes | BinaryIO | np.ndarray | Tensor | Cut
Result = TypeVar("Result")

_WANTED = (
    "Give a path, an open binary file, the bytes of a file, a NumPy array or a tensor with "
    "sample_rate, a lhotse cut, or a list of these"
)
_NAMELESS = "audio"  # the name of a recording that is no file or cut


class GivenAudio(NamedTuple):
    """The recordings of one call of a recogniser. No two of their cuts have the same id."""

    recordings: list[BareAudio]
    names: list[str]  # of each: a file's stem, a cut's id, or "audio" with its index in a list
    is_list: bool  # whether the caller gave a list, and so expects one

    def shaped(self, results: list[Result]) -> Result | list[Result]:
        """Return the result of each recording if the caller gave a list, or else the only one."""
        return results if self.is_list else results[0]

    def whole_cuts(self) -> list[MonoCut]:
        """Return the one cut of each recording, or raise if one is a call with several sides."""
        for name, recording in zip(self.names, self.recordings, strict=True):
            choices = " or ".join(f"channel={side}" for side in recording.sides)
            require(not choices, f"{name} has a speaker on each channel. Choose {choices}.")
        return [recording.cuts[0] for recording in self.recordings]


def read_given_audio(
    audio: Audio | Iterable[Audio], sample_rate: float | None, channel: int | None
) -> GivenAudio:
    """Check one recording or a list of them, and return their cuts.

    Args:
        sample_rate: That of all the arrays and tensors, in hertz.
        channel: The only channel to read, or None for whichever have the speech.

    Raises:
        ComboError: If something is not audio, or cannot be read. Also if ``sample_rate`` or
            ``channel`` is given, and nothing takes it.
    """
    is_list = not _is_one_recording(audio)
    items = _listed(audio) if is_list else [audio]
    require(
        channel is None or (isinstance(channel, Integral) and channel >= 0),
        "The channel must be 0 or more.",
    )
    require(
        channel is None or not any(isinstance(item, Cut) for item in items),
        "A cut names its own channel, so leave out channel.",
    )
    require(
        sample_rate is None or not items or any(isinstance(item, Samples) for item in items),
        "A file or a cut has its own rate, so leave out sample_rate. Raw samples go in an array, "
        'such as numpy.frombuffer(data, "int16").',
    )
    maker, given = CutMaker(channel), GivenAudio([], [], is_list)
    from_sources: list[MonoCut] = []
    for index, item in enumerate(items):
        name = _name_of(item) or (f"{_NAMELESS}-{index}" if is_list else _NAMELESS)
        cut_id = f"{name} [{index}]" if is_list else name
        try:
            if isinstance(item, Cut):
                recording = _of_cut(item, cut_id)
            else:
                recording = _of_source(_source_of(item, sample_rate), cut_id, maker, channel)
                from_sources += recording.cuts
        except ComboError as error:
            if not is_list:
                raise
            raise ComboError(f"Item {index} of the list: {error}") from error
        given.recordings.append(recording)
        given.names.append(name)
    maker.report(from_sources)
    return given


def _is_one_recording(audio: object) -> bool:
    kinds = (str, PathLike, bytes, bytearray, memoryview, np.ndarray, Tensor, Cut)
    return isinstance(audio, kinds) or hasattr(audio, "read")


def _listed(audio: object) -> list[Audio]:
    if not isinstance(audio, Iterable) or isinstance(audio, Mapping | Set):
        raise ComboError(f"A {type(audio).__name__} is not audio. {_WANTED}.")
    items = list(audio)
    for item in items:
        require(
            not isinstance(item, Number),
            "A number in a list is not audio. Give samples as an array, and their rate by name: "
            "(numpy.array(samples), sample_rate=16000).",
        )
        require(_is_one_recording(item), f"The list holds a {type(item).__name__}. {_WANTED}.")
    return items


def _name_of(item: Audio) -> str | None:
    if isinstance(item, Cut):
        return item.id
    path = item if isinstance(item, str | PathLike) else getattr(item, "name", None)
    return compose(Path(fsdecode(path)).stem) if isinstance(path, str | PathLike) else None


def _source_of(item: Audio, sample_rate: float | None) -> AudioSource:
    if isinstance(item, Samples):
        return samples_source(item, sample_rate)
    if not isinstance(item, str | PathLike):
        return encoded_source(item)
    path = Path(fsdecode(item)).expanduser()
    require(not path.is_dir(), f"{item} is a folder. Give one audio file, or a list of them.")
    return file_source(path)


def _of_source(source: AudioSource, cut_id: str, maker: CutMaker, channel: int | None) -> BareAudio:
    utterance = ListedUtterance(cut_id, source_name(source), source)
    return bare_audio_of(utterance, maker, split_calls=channel is None)


def _of_cut(cut: Cut, cut_id: str) -> BareAudio:
    require(cut.has_recording, f"The cut {cut.id} has no recording, and combo needs its audio.")
    renamed = as_mono_cut(cut).with_id(cut_id)
    if speaker_of(cut) == cut.id:  # It has no speaker, and must have none under its new id.
        (renamed,) = with_speaker_clusters([renamed], {cut_id: cut_id})
    return BareAudio(renamed.recording, [renamed])
