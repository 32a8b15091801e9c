"""Splits the speech of a whole recording into the turns of its speakers.

This module deals with audio and times, and ``diarisation`` with frames and labels. The speech
is read in blocks of some minutes, so time grows in proportion to it, and memory does not grow.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import torch
from lhotse import MonoCut
from lhotse.cut import Cut
from torch import Tensor

from combo.audio.pieces import piece_of
from combo.audio.resampling import torchaudio
from combo.audio.samples import read_audio, speaker_of
from combo.common.errors import require
from combo.common.parallel import parallel_map
from combo.common.ragged import pack
from combo.config.features import MfccConfig
from combo.features.diarisation import CEPSTRA, Block, KnownSpeakers, cluster_block
from combo.features.extractor import ENERGY_FLOOR, Extractor
from combo.features.speakers import with_speaker_clusters

log = logging.getLogger(__name__)

_SEPARATOR = "\0"  # It parts a recording's id from its speaker's name, as no user's id holds one.
_MOST_SPEAKERS = 100  # that may be asked for, since each is then compared with all the others
_BLOCK_SECONDS = 300.0  # about the most speech that is clustered at once
_FRAME_SECONDS, _SHIFT_SECONDS = 0.032, 0.02
_LOW_HERTZ, _HIGH_HERTZ, _BANDS = 50.0, 7600.0, 40
_SEARCH_FRAMES = 5  # A change of speaker moves this far at most, to the quietest frame.
_SHORTEST_TURN_FRAMES = 15  # A piece is never split into a shorter part.

Changes = list[tuple[int, int]]  # the first frame and the label of each part of a piece


def split_into_turns(
    whole: MonoCut, pieces: Sequence[MonoCut], speakers: int | None = None
) -> list[MonoCut]:
    """Split a recording's pieces of speech where the speaker changes, and give each its speaker.

    It runs on the CPU and needs no model, so every recogniser and device gets the same turns.

    Args:
        whole: The recording. If it names a speaker, that is trusted and nothing changes.
        pieces: Its speech, from :func:`piece_of`, in order of time and with no overlaps.
        speakers: The number of people who speak, or None to find it. Fewer are given only if there
            is too little speech to divide.

    Returns:
        Pieces of ``whole`` that cover the same times, in order. Their speakers are shared with no
        other recording, and :func:`speaker_name` gives the name to show for each.

    Raises:
        ComboError: If more than a hundred speakers are asked for, or the audio cannot be read.
    """
    require(
        speakers is None or speakers <= _MOST_SPEAKERS,
        f"speakers={speakers}: give at most {_MOST_SPEAKERS}, or leave it out to have it found.",
    )
    if speaker_of(whole) != whole.id or not pieces:
        return list(pieces)
    if speakers == 1:
        turns = [(piece, 0) for piece in pieces]
    else:
        turns = list(_find_turns(whole, pieces, speakers))
    numbers: dict[int, int] = {}  # by the order in which the speakers are first heard
    names = {}
    for turn, speaker in turns:
        number = numbers.setdefault(speaker, len(numbers) + 1)
        names[turn.id] = f"{whole.id}{_SEPARATOR}speaker {number}"
    if speakers is not None and len(numbers) < speakers:
        message = "%s has speech enough for only %d of the %d speakers."
        log.warning(message, whole.recording_id, len(numbers), speakers)
    return with_speaker_clusters([turn for turn, _ in turns], names)


def speaker_name(piece: Cut) -> str | None:
    """Return the name to show for the speaker of a piece, such as "speaker 2", if it has one."""
    speaker = speaker_of(piece)
    return None if speaker == piece.id else speaker.rpartition(_SEPARATOR)[2]


def _find_turns(
    whole: MonoCut, pieces: Sequence[MonoCut], speakers: int | None
) -> Iterator[tuple[MonoCut, int]]:
    """Yield the parts of the pieces, each with a number that stands for its speaker."""
    extractor, known = VoiceCepstra(whole.sampling_rate), KnownSpeakers(speakers)

    def cluster(run: Sequence[MonoCut]) -> tuple[Block, np.ndarray]:
        waveforms = [torch.from_numpy(read_audio(piece, whole.sampling_rate)) for piece in run]
        frames = extractor(waveforms)
        block = Block.of(frames.values.numpy(), frames.splits)
        return block, cluster_block(block, speakers)

    seconds = sum(piece.duration for piece in pieces)
    even_share = seconds / math.ceil(seconds / _BLOCK_SECONDS)
    # With room for one more piece in each block, no scrap is left over for a block of its own.
    limit = even_share + max(piece.duration for piece in pieces)
    runs = pack(pieces, lambda piece: piece.duration, limit)
    changes: list[Changes] = []
    for block, clusters in parallel_map(cluster, runs, "Finding speakers"):
        labels = known.label(block, clusters)
        changes += [_changes(labels[a:b], block.levels[a:b]) for a, b in pairwise(block.splits)]

    # A piece that is too short for one frame goes with the speaker who came before it.
    speaker = next((known.speaker(own[0][1]) for own in changes if own), 0)
    for piece, own in zip(pieces, changes, strict=True):
        turns = [(0, known.speaker(own[0][1]) if own else speaker)]
        for frame, label in own[1:]:
            if known.speaker(label) != turns[-1][1]:
                turns.append((frame, known.speaker(label)))
        frames, turn_speakers = zip(*turns, strict=True)
        yield from zip(_split(whole, piece, frames[1:]), turn_speakers, strict=True)
        speaker = turn_speakers[-1]


def _changes(labels: np.ndarray, levels: np.ndarray) -> Changes:
    """Return the changes in a piece, given each frame's label and level, moved to between words."""
    if not len(labels):
        return []
    edges = [0]
    for change in (np.flatnonzero(np.diff(labels)) + 1).tolist():
        first = max(change - _SEARCH_FRAMES, 0)
        quietest = first + int(levels[first : change + _SEARCH_FRAMES].argmin())
        if edges[-1] + _SHORTEST_TURN_FRAMES <= quietest <= len(labels) - _SHORTEST_TURN_FRAMES:
            edges.append(quietest)
    spans = pairwise([*edges, len(labels)])
    return [(first, int(np.bincount(labels[first:end]).argmax())) for first, end in spans]


def _split(whole: MonoCut, piece: MonoCut, frames: Sequence[int]) -> list[MonoCut]:
    """Split a piece of a recording at the centres of some of its frames."""
    if not frames:
        return [piece]
    start = piece.start - whole.start
    centres = [round(start + frame * _SHIFT_SECONDS + _FRAME_SECONDS / 2, 3) for frame in frames]
    return [piece_of(whole, *span) for span in pairwise([start, *centres, start + piece.duration])]


class VoiceCepstra(Extractor):
    """Cepstra of mel bands, and beside them those of equally wide bands, from one spectrum.

    The first resolve the harmonics of a voice, which helps to tell whose a moment of speech is. The
    second hardly change with its pitch, which helps to see that two tones of voice are one person.
    """

    filters: Tensor
    cosines: Tensor

    def __init__(self, sample_rate: int) -> None:
        super().__init__(MfccConfig(_FRAME_SECONDS, _SHIFT_SECONDS), sample_rate, 2 * CEPSTRA)
        high = min(_HIGH_HERTZ, 0.95 * sample_rate / 2)
        mel = np.geomspace(700 + _LOW_HERTZ, 700 + high, _BANDS + 2) - 700
        linear = np.linspace(_LOW_HERTZ, high, _BANDS + 2)
        hertz = np.fft.rfftfreq(self.fft_size, 1 / sample_rate).repeat(2)
        triangles = [
            np.interp(hertz, corners[band : band + 3], [0, 1, 0])
            for corners in (mel, linear)
            for band in range(_BANDS)
        ]
        cosines = torchaudio().functional.create_dct(CEPSTRA, _BANDS, "ortho")
        self._register_constants(
            filters=torch.from_numpy(np.array(triangles).T).float(),
            cosines=torch.block_diag(cosines, cosines),
        )

    def transform(self, frames: Tensor, warp: float) -> Tensor:
        energies = self.squared_spectrum(frames, self.framing.preemphasis) @ self.filters
        return energies.clamp(min=ENERGY_FLOOR).log() @ self.cosines
