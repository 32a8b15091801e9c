"""Writes references and hypotheses in the time of their recordings, as NIST's sclite takes them.

sclite gives each word of a CTM to the segment of an STM in which it lies. Utterances that overlap
are therefore put on channels of their own, such as ``1`` and ``1.2``.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from combo.audio.samples import speaker_of
from combo.corpus.transcripts import text_of
from combo.language.spelling import Spelling
from combo.outputs.annotations import lanes_of
from combo.scoring.errors import scored_words
from combo.scoring.hypotheses import Hypothesis, Word, format_ctm, shift_words, with_spaceless_ids

if TYPE_CHECKING:
    from lhotse import MonoCut

_SCLITE_MARKS = re.compile(r"[{}()/;@*\\<%]")  # of alternations, comments, tags and labels


class _StmChannel(NamedTuple):
    recording: str
    name: str


def format_stm(cuts: Iterable["MonoCut"], spelling: Spelling) -> str:
    """Return an STM of the cuts' transcripts, with their words as they are scored."""
    lines = []
    for channel, channel_cuts in _by_channel(cuts).items():
        for cut in channel_cuts:
            speaker = "_".join(speaker_of(cut).split())
            words = _scored_words(text_of(cut).split(), spelling)
            fields = [*channel, speaker, f"{cut.start:.3f}", f"{cut.end:.3f}", *words]
            lines.append(" ".join(fields) + "\n")
    return "".join(lines)


def format_scored_ctm(
    cuts: Iterable["MonoCut"], hypotheses: Mapping[str, Hypothesis], spelling: Spelling
) -> str:
    """Return the CTM that goes with :func:`format_stm`, from the hypotheses by cut id."""
    words = {
        name: [
            word._replace(text=text)
            for word in hypothesis.words
            for text in _scored_words([word.text], spelling)
        ]
        for name, hypothesis in hypotheses.items()
    }
    return format_recording_ctm(cuts, words)


def format_recording_ctm(cuts: Iterable["MonoCut"], words: Mapping[str, Sequence[Word]]) -> str:
    """Return a CTM by recording. ``words`` are by cut id, with times from the start of the cut."""
    parts = []
    for channel, channel_cuts in _by_channel(cuts).items():
        timed = tuple(
            word for cut in channel_cuts for word in shift_words(words[cut.id], cut.start)
        )
        parts.append(format_ctm({channel.recording: Hypothesis(timed)}, channel.name))
    return "".join(parts)


def _by_channel(cuts: Iterable["MonoCut"]) -> dict[_StmChannel, list["MonoCut"]]:
    """Return the cuts of each channel in order of time, with the channels sorted for sclite."""
    recordings: dict[str, dict[int, list[MonoCut]]] = {}
    for cut in sorted(cuts, key=lambda cut: cut.start):
        recordings.setdefault(cut.recording_id, {}).setdefault(cut.channel, []).append(cut)
    channels: dict[_StmChannel, list[MonoCut]] = {}
    for recording, sides in with_spaceless_ids(recordings).items():
        for side, side_cuts in sides.items():
            lanes = lanes_of([(round(cut.start, 3), round(cut.end, 3)) for cut in side_cuts])
            for cut, lane in zip(side_cuts, lanes, strict=True):
                name = f"{side + 1}.{lane + 1}" if lane else f"{side + 1}"
                channels.setdefault(_StmChannel(recording, name), []).append(cut)
    return dict(sorted(channels.items()))


def _scored_words(words: Iterable[str], spelling: Spelling) -> list[str]:
    """Fold the words, drop noise, and escape as in a URL what sclite would take for a mark."""
    folded = scored_words(words, spelling)
    return [_SCLITE_MARKS.sub(lambda mark: f"%{ord(mark[0]):02x}", word) for word in folded]
