"""Splits the speech of a whole recording into the turns of its speakers.

This module deals with audio and times, and ``diarisation`` with the frames between them. The speech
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
from combo.common.parallel import parallel_map
from combo.common.ragged import pack
from combo.config.features import MfccConfig
from combo.features.diarisation import CEPSTRA, Block, KnownSpeakers, cluster_block
from combo.features.extractor import ENERGY_FLOOR, Extractor
from combo.features.speakers import with_speaker_clusters

log = logging.getLogger(__name__)

_SEPARATOR = "\0"  # It parts a recording's id from its speaker's name, as no user's id holds one.
_BLOCK_SECONDS = 300.0  # about the most speech that is clustered at once
_FRAME_SECONDS, _SHIFT_SECONDS = 0.032, 0.02
_LOW_HERTZ, _HIGH_HERTZ, _BANDS = 50.0, 7600.0, 40
_SEARCH_FRAMES = 5  # A change of speaker moves this far at most, to the quietest frame.
_SHORTEST_TURN_FRAMES = 15  # A piece is never split into a shorter part.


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
        InputError: If the audio cannot be read.
    """
    if speaker_of(whole) != whole.id or not pieces:
        return list(pieces)
    if speakers == 1:
        turns = [(piece, 0) for piece in pieces]
    else:
        turns = _find_turns(whole, pieces, speakers)
    numbers: dict[int, int] = {}  # by the order in which the speakers are first heard
    names = {}
    for turn, speaker in turns:
        number = numbers.setdefault(speaker, len(numbers) + 1)
        names[turn.id] = f"{whole.id}{_SEPARATOR}speaker {number}"
    if speakers is not None and len(numbers) < speakers:
        log.warning("%s has too little speech for %d speakers.", whole.recording_id, speakers)
    return with_speaker_clusters([turn for turn, _ in turns], names)


def speaker_name(piece: Cut) -> str | None:
    """Return the name to show for the speaker of a piece, such as "speaker 2", if it has one."""
    speaker = speaker_of(piece)
    return None if speaker == piece.id else speaker.rpartition(_SEPARATOR)[2]


def _find_turns(
    whole: MonoCut, pieces: Sequence[MonoCut], speakers: int | None
) -> list[tuple[MonoCut, int]]:
    """Return the parts of the pieces, each with a number that stands for its speaker."""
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
    turns = []
    for (block, clusters), run in zip(parallel_map(cluster, runs, "Speakers"), runs, strict=True):
        labels = known.label(block, clusters)
        for piece, (first, end) in zip(run, pairwise(block.splits), strict=True):
            turns += _split(whole, piece, labels[first:end], block.levels[first:end])
    # A piece that is too short for one frame goes with the speaker who came before it.
    speaker = next((label for _, label in turns if label is not None), None)
    labelled = []
    for turn, label in turns:
        speaker = speaker if label is None else label
        labelled.append((turn, 0 if speaker is None else known.final(speaker)))
    return labelled


def _split(
    whole: MonoCut, piece: MonoCut, labels: np.ndarray, levels: np.ndarray
) -> Iterator[tuple[MonoCut, int | None]]:
    """Yield the parts of a piece with their speakers, given each frame's speaker and level."""
    edges = [0]
    for change in (np.flatnonzero(np.diff(labels)) + 1).tolist():
        first = max(change - _SEARCH_FRAMES, 0)
        quietest = first + int(levels[first : change + _SEARCH_FRAMES].argmin())
        if edges[-1] + _SHORTEST_TURN_FRAMES <= quietest <= len(labels) - _SHORTEST_TURN_FRAMES:
            edges.append(quietest)
    turns: list[tuple[int, int]] = []  # the first frame and the speaker of each
    for first, end in pairwise([*edges, len(labels)] if len(labels) else []):
        speaker = int(np.bincount(labels[first:end]).argmax())
        if not turns or turns[-1][1] != speaker:
            turns.append((first, speaker))
    if len(turns) <= 1:
        yield piece, turns[0][1] if turns else None
        return
    start = piece.start - whole.start
    changes = [round(start + first * _SHIFT_SECONDS + _FRAME_SECONDS / 2, 3) for first, _ in turns]
    spans = pairwise([start, *changes[1:], start + piece.duration])
    for span, (_, speaker) in zip(spans, turns, strict=True):
        yield piece_of(whole, *span), speaker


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
