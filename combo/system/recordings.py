"""Whole recordings: how they become pieces to decode, and how the pieces' words are joined again.

Whatever decodes a cut first gives it to :func:`divide`, which leaves an utterance as a person cut
it, and finds the speech and the speakers of a whole recording. :func:`decoding_groups` bounds what
is decoded at once, and :func:`whole_hypothesis` joins the words and makes phrases of them.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from lhotse import MonoCut
from lhotse.cut import Cut

from combo.audio.channels import side_name
from combo.audio.pieces import Pauses, Pieces, group_by_whole_cut, is_long, is_piece, piece_of
from combo.audio.samples import is_steady, speaker_of
from combo.audio.speech import MAX_PIECE_SECONDS, speech_pieces
from combo.common.errors import abridge
from combo.common.progress import track
from combo.common.ragged import pack
from combo.config.phrases import PhraseConfig
from combo.features.speakers import cluster_turns, with_speaker_clusters, without_speakers
from combo.features.turns import speaker_name, split_into_turns
from combo.scoring.hypotheses import Hypothesis, Phrase, join_hypotheses, shift_words
from combo.scoring.phrases import ending_pause, split_into_phrases
from combo.system.phrase_ends import SentenceModel, end_signs

if TYPE_CHECKING:
    from combo.corpus.bare_audio import BareAudio

log = logging.getLogger(__name__)

_GROUP_SECONDS = 1800.0  # So much of the speech of whole recordings is decoded at once.
_NOTED_SECONDS, _NOTED_SHARE = 10.0, 0.25  # The log says when more than both is left out.
_MOVE_SECONDS, _TURN_STRENGTH = 0.6, 9.7  # A change of speaker moves so far, to so strong a pause.
_SHORTEST_TURN_SECONDS = 0.25
_SURE_SECONDS = 0.8  # Between turns of this length, a change of speaker needs no pause.


class _Turn(NamedTuple):
    """A stretch of one speaker's speech, in seconds from the start of the whole cut."""

    start: float
    end: float
    speaker: str


def divide(
    cuts: Iterable[Cut],
    speakers: int | None = None,
    find_speech: bool = True,
    as_sentences: bool = False,
) -> list[Pieces]:
    """Return the pieces of speech in which each cut is decoded, each with its speaker.

    A cut that has a transcript was cut by a person. Unless it is long, it is its own only piece, or
    has none if it is steady noise. Any other cut is a whole recording. It is cut at its pauses and
    where its speaker changes, and its music and noise are left out.

    Args:
        speakers: The number of people who speak in each recording, or None to find it.
        find_speech: Whether music and noise are left out. If not, only steady noise is, and a cut
            stays whole unless it is long or is said to have several speakers.
        as_sentences: Whether a recording is one sentence unless it is long, as a closed grammar
            needs. Only what lies before and after its speech is then left out.

    Raises:
        InputError: If the audio cannot be read.
    """
    cuts = list(cuts)
    is_divided = find_speech or speakers not in (None, 1)
    recordings = [cut for cut in cuts if is_long(cut) or (is_divided and _is_recording(cut))]
    by_id = {}
    for cut in speech_pieces(recordings, keep_all=not find_speech):
        if not find_speech:
            cut = cut._replace(pieces=[piece for piece in cut.pieces if not is_steady(piece)])
        is_sentence = as_sentences and not is_long(cut.whole) and speakers in (None, 1)
        pieces = _as_one_piece(cut) if is_sentence else _with_speakers(cut, speakers)
        by_id[cut.whole.id] = cut._replace(pieces=pieces)
    if find_speech:
        _report_left_out(by_id.values())
    return [by_id.get(cut.id) or undivided(cut) for cut in cuts]


def undivided(cut: Cut) -> Pieces:
    """Return a cut as its own only piece, or with no pieces if it is silence or steady noise."""
    return Pieces(cut, [] if is_steady(cut) else [cut])


def split_long_cuts(cuts: Iterable[Cut]) -> list[Cut]:
    """Return the cuts of a corpus, with the pieces of :func:`divide` in place of each long one."""
    cuts = list(cuts)
    long = {cut.whole.id: cut.pieces for cut in divide(filter(is_long, cuts))}
    return [piece for cut in cuts for piece in long.get(cut.id, [cut])]


def _is_recording(cut: Cut) -> bool:
    """Return whether nobody has cut this to its speech: neither a person, nor :func:`divide`."""
    has_transcript = any(supervision.text is not None for supervision in cut.supervisions)
    return isinstance(cut, MonoCut) and not has_transcript and not is_piece(cut)


def _report_left_out(divided: Iterable[Pieces]) -> None:
    """Name the recordings of which so much is not speech that the user may wish to listen."""
    notes = []
    for whole, pieces, _ in divided:
        seconds = whole.duration - _seconds_of(pieces)
        if not pieces or seconds > max(_NOTED_SECONDS, _NOTED_SHARE * whole.duration):
            notes.append(f"{whole.id} ({seconds:.0f} of {whole.duration:.0f} seconds)")
    if notes:
        advice = "If that is song or whispering, set find_speech=false."
        log.info("Silence, music or noise is left out of %s. %s", abridge(notes), advice)


def _as_one_piece(cut: Pieces) -> list[MonoCut]:
    """Return one piece from the start of a cut's speech to its end, if it has any."""
    if len(cut.pieces) < 2:
        return cut.pieces
    whole, first, last = cut.whole, cut.pieces[0], cut.pieces[-1]
    return [piece_of(whole, first.start - whole.start, last.end - whole.start)]


def _with_speakers(cut: Pieces, speakers: int | None) -> list[MonoCut]:
    """Split a recording's pieces where the speaker changes, and give each its speaker."""
    whole = cut.whole
    if whole.duration <= MAX_PIECE_SECONDS and speakers in (None, 1):
        return cut.pieces  # One utterance may then be pooled with others that sound like it.
    # A folder may as well be named after a village or a year, so it stands only for one voice.
    is_in_folder = getattr(whole, "speaker_is_folder", False)
    if speaker_of(whole) != whole.id and not is_in_folder:
        return cut.pieces
    (unnamed,) = without_speakers([whole], [speaker_of(whole)])
    turns = _changing_at_pauses(split_into_turns(unnamed, cut.pieces, speakers), cut)
    if is_in_folder and len(set(map(speaker_of, turns))) < 2:
        return cut.pieces
    return turns if speakers == 1 else _in_clusters(turns, whole.sampling_rate)


def _changing_at_pauses(turns: Sequence[MonoCut], cut: Pieces) -> list[MonoCut]:
    """Move each change of speaker within a piece to a pause nearby, lest it cut through a word."""
    if cut.pauses is None:
        return list(turns)
    moved: list[_Turn] = []
    first_parts = cut.starts  # The first part of a piece has that piece's id.
    for piece in turns:
        start = piece.start - cut.whole.start
        turn = _Turn(start, start + piece.duration, speaker_of(piece))
        is_inside = bool(moved) and piece.id not in first_parts
        moved += _at_pause(moved.pop(), turn, cut.pauses) if is_inside else [turn]
    pieces = [piece_of(cut.whole, turn.start, turn.end) for turn in moved]
    names = {piece.id: turn.speaker for piece, turn in zip(pieces, moved, strict=True)}
    return with_speaker_clusters(pieces, names)


def _at_pause(first: _Turn, second: _Turn, pauses: Pauses) -> list[_Turn]:
    """Make two turns meet at the strongest pause nearby. With none, a short one joins the other."""
    shorter, longer = sorted([first, second], key=lambda turn: turn.end - turn.start)
    if first.speaker != second.speaker:
        earliest = max(second.start - _MOVE_SECONDS, first.start + _SHORTEST_TURN_SECONDS)
        latest = min(second.start + _MOVE_SECONDS, second.end - _SHORTEST_TURN_SECONDS)
        near = slice(*np.searchsorted(pauses.times, [earliest, latest]))
        if pauses.strengths[near].max(initial=0) > _TURN_STRENGTH:
            time = round(float(pauses.times[near][pauses.strengths[near].argmax()]), 3)
            return [first._replace(end=time), second._replace(start=time)]
        if shorter.end - shorter.start >= _SURE_SECONDS:
            return [first, second]
    return [_Turn(first.start, second.end, longer.speaker)]


def _in_clusters(turns: Sequence[MonoCut], sample_rate: int) -> list[MonoCut]:
    """Divide each speaker's turns into clusters that sound alike, to be adapted to separately.

    A cluster's name ends with its speaker's, so :func:`speaker_name` still gives that.
    """
    names: dict[str, str] = {}
    for speaker, own in _by_speaker(turns).items():
        clusters = cluster_turns(own, sample_rate)
        names |= {turn: f"{cluster}, of {speaker}" for turn, cluster in clusters.items()}
    return with_speaker_clusters(turns, names)


def _by_speaker(pieces: Iterable[Cut]) -> dict[str, list[Cut]]:
    """Group pieces by their speakers. Those that have none are together, under an empty name."""
    groups: dict[str, list[Cut]] = {}
    for piece in pieces:
        speaker = "" if speaker_of(piece) == piece.id else speaker_of(piece)
        groups.setdefault(speaker, []).append(piece)
    return groups


def with_own_speaker(cut: Pieces) -> Pieces:
    """Give a cut that has no speaker one of its own, so that no stranger's speech affects it."""
    nameless = [part for part in (cut.whole, *cut.pieces) if speaker_of(part) == part.id]
    names = {part.id: f"the speaker of {cut.whole.id}" for part in nameless}
    whole, *pieces = with_speaker_clusters([cut.whole, *cut.pieces], names)
    return Pieces(whole, pieces, cut.pauses)


def decoding_groups(divided: Sequence[Pieces]) -> Iterator[list[Cut]]:
    """Yield all the pieces of some cuts, in the groups that are decoded and adapted to at once.

    The pieces of whole recordings are grouped by speaker, about half an hour at a time, so that the
    lattices of a long recording are never all in memory. Utterances alone make a single group.
    """
    pieces = [piece for cut in divided for piece in cut.pieces]
    total, done = _seconds_of(pieces), 0.0
    if total <= _GROUP_SECONDS or all(len(cut.pieces) < 2 for cut in divided):
        yield from [pieces] if pieces else []
        return
    groups = pack(_runs_by_speaker(pieces), _seconds_of, _GROUP_SECONDS)
    for runs in track(groups, "Transcribing", len(groups)):
        yield list(chain(*runs))
        done += _seconds_of(chain(*runs))
        log.info("Transcribed %.0f of %.0f minutes of speech.", done / 60, total / 60)


def _runs_by_speaker(pieces: Iterable[Cut]) -> Iterator[list[Cut]]:
    """Yield each speaker's pieces, in runs of about equal length that fit in a group."""
    for own in _by_speaker(pieces).values():
        count = min(int(_seconds_of(own) / _GROUP_SECONDS) + 1, len(own))
        for indices in np.array_split(np.arange(len(own)), count):
            yield [own[index] for index in indices]


def _seconds_of(cuts: Iterable[Cut]) -> float:
    return sum(cut.duration for cut in cuts)


def whole_hypothesis(
    cut: Pieces,
    by_piece: Mapping[str, Hypothesis],
    nbest: int,
    config: PhraseConfig,
    model: SentenceModel | None,
) -> Hypothesis:
    """Join the hypotheses of a cut's pieces, and divide each speaker's turns into phrases.

    Where a recording names nobody and only one person speaks, the phrases have no label.

    Args:
        by_piece: The hypothesis of each piece, by id.
        model: The recogniser's n-gram, if it has one, which helps to tell where a phrase ends.
    """
    starts = cut.starts
    is_alone = speaker_of(cut.whole) == cut.whole.id and len(set(map(speaker_name, cut.pieces))) < 2
    turns = []  # the speaker and the words of each
    for name, pieces in groupby(cut.pieces, speaker_name):
        timed = (shift_words(by_piece[piece.id].words, starts[piece.id]) for piece in pieces)
        turns.append((name, list(chain(*timed))))
    if config.pause is None:
        config = replace(config, pause=ending_pause(said for _, said in turns))
    phrases: list[Phrase] = []
    for name, said in turns:
        signs = None if cut.pauses is None else end_signs(said, cut.pauses, model)
        phrases += split_into_phrases(said, config, None if is_alone else name, signs)
    joined = join_hypotheses([by_piece[name] for name in starts], list(starts.values()), nbest)
    words = tuple(word for phrase in phrases for word in phrase.words)
    return Hypothesis(words, joined.alternatives, tuple(phrases))


def join_piece_hypotheses(
    hypotheses: Mapping[str, Hypothesis], cuts: Iterable[Cut] = ()
) -> dict[str, Hypothesis]:
    """Return the hypotheses of whole cuts, from those of the pieces of :func:`split_long_cuts`.

    Args:
        cuts: Each of these has a hypothesis in the result, even if it had no speech and no pieces.
    """
    joined = {cut.id: Hypothesis(()) for cut in cuts}
    for cut_id, by_offset in group_by_whole_cut(hypotheses).items():
        joined[cut_id] = join_hypotheses(list(by_offset.values()), list(by_offset), nbest=1)
    return joined


@dataclass(frozen=True)
class Conversation(Hypothesis):
    """The words of a call, turn after turn. ``sides`` has each speaker's own, by channel."""

    sides: Mapping[int, Hypothesis] = field(default_factory=dict, hash=False)


def file_hypothesis(audio: "BareAudio", by_cut: Mapping[str, Hypothesis], nbest: int) -> Hypothesis:
    """Return the hypothesis of a file from those of its cuts, by id. A call gets a Conversation."""
    if not audio.sides:
        return by_cut[audio.cuts[0].id]

    def of_turn(cut: MonoCut) -> Hypothesis:
        hypothesis, side = by_cut[cut.id], side_name(cut.channel)
        phrases = tuple(Phrase(phrase.words, side) for phrase in hypothesis.phrases)
        return replace(hypothesis, phrases=phrases)

    def of_channels(*channels: int) -> Hypothesis:
        turns = [cut for cut in audio.cuts if cut.channel in channels]
        turns.sort(key=lambda cut: cut.start)
        return join_hypotheses(list(map(of_turn, turns)), [cut.start for cut in turns], nbest)

    both_sides = of_channels(*audio.sides)
    sides = {channel: of_channels(channel) for channel in audio.sides}
    return Conversation(both_sides.words, both_sides.alternatives, both_sides.phrases, sides)
