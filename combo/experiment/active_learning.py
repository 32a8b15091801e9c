"""Active learning: which stretches of the untranscribed speech a person should transcribe next.

A transcript teaches most where it has runs of letters that the language often needs, and that the
transcripts so far seldom have. Such a run stands both for a part of a word and for some sounds in
context. The model's labels of all the speech say how often each run is needed, and which stretches
have it. :func:`choose_stretches` then covers the runs greedily, with diminishing returns, as in
Wei, Liu, Kirchhoff, Bartels and Bilmes, "Submodular subset selection for large-scale speech
training data".
"""

import heapq
import logging
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from lhotse import MonoCut

from combo.common import distributed
from combo.common.storage import fingerprint
from combo.corpus.corrections import PREFIX
from combo.corpus.transcripts import text_of
from combo.experiment.experiment import Experiment
from combo.experiment.scoreboard import Hypotheses
from combo.graphs.vocabulary import Vocabulary
from combo.language.spelling import Spelling, is_marker
from combo.outputs.drafts import write_elan_drafts
from combo.scoring.hypotheses import Hypothesis, Word

log = logging.getLogger(__name__)

_RUN_LENGTHS = (3, 5)  # in letters, with the spaces around a word
_MIN_DOUBT = 0.1  # A word that the model is sure of still counts this much, since it may be wrong.
_NAME_DIGITS = 6


class _Candidate(NamedTuple):
    """A stretch, how often it has each run of letters, and the model's mean doubt of its words."""

    cut: MonoCut
    runs: Counter[str]
    doubt: float


def list_next(
    experiment: Experiment,
    pieces: Sequence[MonoCut],
    hypotheses: Hypotheses,
    vocabulary: Vocabulary,
) -> None:
    """Write the stretches to transcribe next as ELAN files, in a folder of the run.

    The folder is named after its stretches. So two lists can lie side by side in a corpus, and one
    that a person may be correcting is never written again.

    Args:
        pieces: The untranscribed speech.
        hypotheses: The label of each piece, by id.
        vocabulary: That of the recogniser that made the labels.
    """
    corpus, minutes = experiment.corpus, experiment.config.self_training.next_minutes
    if not distributed.is_leader():
        return
    words = [word for cut in corpus.train for word in text_of(cut).split()]
    chosen = choose_stretches(pieces, hypotheses, words, corpus.spelling, 60 * minutes)
    if not chosen:
        return
    name = PREFIX + fingerprint([cut.id for cut in chosen])[:_NAME_DIGITS]
    home = experiment.outputs.folder / name
    if not home.exists():
        with experiment.outputs.staging() as staged:
            (staged / name).mkdir()
            write_elan_drafts(staged / name, chosen, hypotheses, vocabulary, home, whole=True)
    log.info(
        "Transcribe next: %s has %d stretches (%.1f minutes). Correct them in ELAN, move the "
        "folder into corpus.root, and train again.",
        home,
        len(chosen),
        sum(cut.duration for cut in chosen) / 60,
    )


def choose_stretches(
    pieces: Sequence[MonoCut],
    hypotheses: Hypotheses,
    transcribed: Iterable[str],
    spelling: Spelling,
    seconds: float,
) -> list[MonoCut]:
    """Return the pieces whose transcripts should teach most in ``seconds`` of speech, best first.

    Args:
        hypotheses: The label of each piece, by id. A piece with no words is never chosen.
        transcribed: The words of all the transcripts so far.
    """
    candidates = [
        _candidate(piece, hypotheses[piece.id], spelling)
        for piece in pieces
        if hypotheses[piece.id].words
    ]
    needed = Counter(run for candidate in candidates for run in candidate.runs)
    covered = _runs_in(transcribed, spelling)

    def value(candidate: _Candidate) -> float:
        return candidate.doubt * _gain(candidate.runs, needed, covered) / candidate.cut.duration

    # Values only fall as more is covered, so that of a stretch is renewed only when it leads.
    queue = [(-value(candidate), index) for index, candidate in enumerate(candidates)]
    heapq.heapify(queue)
    chosen = []
    while queue:
        _, index = heapq.heappop(queue)
        candidate = candidates[index]
        if candidate.cut.duration > seconds:
            continue
        renewed = (-value(candidate), index)
        if queue and renewed > queue[0]:
            heapq.heappush(queue, renewed)
            continue
        chosen.append(candidate.cut)
        covered.update(candidate.runs)
        seconds -= candidate.cut.duration
    return chosen


def _candidate(piece: MonoCut, hypothesis: Hypothesis, spelling: Spelling) -> _Candidate:
    runs = _runs_in((word.text for word in hypothesis.words), spelling)
    return _Candidate(piece, runs, _MIN_DOUBT + _mean_doubt(hypothesis.words))


def _mean_doubt(words: Sequence[Word]) -> float:
    """Return the share of the letters that are expected to be in wrong words."""
    wrong = sum(
        len(word.text) * (1 - word.confidence) for word in words if word.confidence is not None
    )
    return wrong / sum(len(word.text) for word in words)


def _runs_in(words: Iterable[str], spelling: Spelling) -> Counter[str]:
    """Count the runs of letters in some words, each of which has a space on either side."""
    texts = (f" {spelling.fold(word)} " for word in words if not is_marker(word))
    return Counter(
        text[first : first + length]
        for text in texts
        for length in _RUN_LENGTHS
        for first in range(len(text) - length + 1)
    )


def _gain(runs: Mapping[str, int], needed: Counter[str], covered: Counter[str]) -> float:
    """Return how much these runs add to the sum of each run's need times the log of its count."""
    return sum(needed[run] * math.log1p(count / (1 + covered[run])) for run, count in runs.items())
