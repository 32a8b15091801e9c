"""Utterance verification: how well some words fit their audio, by goodness of pronunciation (GOP).

The GOP of a frame is the log-likelihood by which its aligned phone trails the best phone there.
Zero is a perfect fit, and higher is worse, which is the opposite sign to Kaldi's ``compute-gop``.
Unlike the likelihood itself, it depends little on the speaker or on noise.

Training uses it to find wrong transcripts. A system with a closed grammar uses it for confidences:
its lattices hold only the grammar's sentences, so their posteriors are sure of the least bad one,
whatever was said.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from combo.common.parallel import distributed_map
from combo.config.decoding import Pruning
from combo.features.dataset import Batch, Dataset
from combo.features.extraction import precomputed, temporary_dataset
from combo.features.frames import Frames
from combo.graphs.ctc import CtcHmm
from combo.graphs.grammar import Grammar, is_sentence
from combo.graphs.vocabulary import FILLER, PAUSE, POSITIONS, UNKNOWN_WORD, Vocabulary
from combo.language.ngram import UNKNOWN
from combo.scoring.hypotheses import Hypothesis, Word
from combo.system.aligner import Aligner
from combo.system.alignment import Alignment, by_utterance
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel

if TYPE_CHECKING:
    from lhotse.cut import Cut

# Given a batch and the frames in a step, it returns a (steps, values) array for each utterance.
StepMeasure = Callable[[Batch, int], Sequence[np.ndarray]]

# A CTC model's letter loses this many nats at each frame, and at most so many more in another.
_FADING, _FADING_IN_LETTER = 0.05, 1.0
_CTC_SCALE = 2.0  # It makes log posteriors differ about as much as Gaussians' log-likelihoods do.

# The rest are for closed grammars. The beams are wide, since words that do not align get no
# confidence at all.
_PRUNING = Pruning(20.0, 0.0, 10_000, acoustic_scale=0.1, retry_beam=100.0)
_STRIDE = 2  # one frame in this many is scored
_GAP_SECONDS = 0.15  # a gap between two words in which a grammar's <unk> may have been said
_AROUND_SECONDS = 2.0  # on either side of a word, since one word alone says little of the fit
# At this mean GOP, speech is as likely outside the grammar as in it. On dev speech, right sentences
# were seldom over 1.8, and wrong ones seldom under.
_EVEN_GOP = 2.5
_SLOPE = 3.0  # the fall in those log-odds for each unit of GOP


class GopScores(NamedTuple):
    """The goodness of pronunciation at some frames of one utterance's speech.

    A frame is speech if it is aligned to a phone, or is aligned to a pause but sounds like a phone.
    """

    frames: np.ndarray  # counted from the start of the utterance
    values: np.ndarray  # in nats, zero or more

    def mean(self, first: float = 0, end: float = np.inf) -> float:
        """Return the mean from frame ``first`` up to ``end``, or zero if none there is speech."""
        values = self.values[(first <= self.frames) & (self.frames < end)]
        return float(values.mean()) if len(values) else 0.0


def goodness_of_pronunciation(
    model: AcousticModel, data: Dataset, best_paths: Sequence[Alignment], stride: int
) -> Iterator[tuple[str, GopScores | None]]:
    """Yield the id of each utterance with its scores, or with None if it does not align.

    Args:
        model: A maximum-likelihood model.
        best_paths: Its Viterbi alignment of each batch of ``data``.
        stride: One frame in this many is scored.
    """
    score_phones, paths = _best_state_scores(model), by_utterance(best_paths, data)

    def score_utterance(utterance_id: str, scores: np.ndarray) -> GopScores | None:
        path = paths[utterance_id].transitions[::stride]
        if not len(path):
            return None
        phones = model.hmm.transitions.phone[path] // POSITIONS
        sounds_like_phone = scores.argmax(1) > FILLER
        is_speech = (phones != FILLER) & ((phones != PAUSE) | sounds_like_phone)
        behind_best = scores.max(1) - scores[np.arange(len(scores)), phones]
        return GopScores(stride * np.flatnonzero(is_speech), behind_best[is_speech])

    def score_batch(index: int) -> list[tuple[str, GopScores | None]]:
        pairs = zip(data.groups[index], score_phones(data[index], stride), strict=True)
        return [
            (utterance.id, score_utterance(utterance.id, scores)) for utterance, scores in pairs
        ]

    for results in distributed_map(score_batch, range(len(data)), "Checking the fit"):
        yield from results


def phone_scores(model: AcousticModel) -> StepMeasure:
    """Return a function that scores every base phone, at the first frame of each step.

    The function's arrays are (steps, base phones). They suit a search in which a phone lasts until
    the next one begins, even if the model is a CTC model, whose letters are mere spikes.
    """
    measure = _best_state_scores(model)
    if not isinstance(model.hmm, CtcHmm):
        return measure
    return lambda batch, stride: [_sustained(frames, stride) for frames in measure(batch, 1)]


def _sustained(posteriors: np.ndarray, stride: int) -> np.ndarray:
    """Let each of a CTC model's letters sound on through the blanks after it, and fade slowly.

    Args:
        posteriors: The log posteriors of the base phones, (frames, base phones).

    Returns:
        The scores of steps of ``stride`` frames. A step has any letter that one of its frames has,
        and is a pause only if all of them are.
    """
    if not len(posteriors):
        return posteriors
    pauses, firsts = posteriors[:, PAUSE], np.arange(0, len(posteriors), stride)
    faded = np.cumsum(pauses.clip(-_FADING_IN_LETTER) - _FADING, dtype=np.float64)[:, None]
    scores = np.maximum.reduceat(faded + np.maximum.accumulate(posteriors - faded), firsts)
    scores[:, PAUSE] = np.minimum.reduceat(pauses, firsts)
    return (_CTC_SCALE * scores).astype(np.float32)


def _best_state_scores(model: AcousticModel) -> StepMeasure:
    """Return a function that gives each base phone the log-likelihood of its best tied state."""
    phones, states = (
        torch.from_numpy(column).to(model.device).long() for column in model.tree.states_by_phone()
    )

    def measure(batch: Batch, stride: int) -> list[np.ndarray]:
        frames = _subsampled(model.frames(batch), stride)
        scores = model.emissions_for(batch)(frames.values).index_select(1, states)
        best = scores.new_full((len(scores), len(model.hmm.inventory)), -torch.inf)
        best.scatter_reduce_(1, phones.expand_as(scores), scores, "amax")
        return np.split(best.cpu().numpy(), frames.splits[1:-1])

    return measure


def _subsampled(frames: Frames, stride: int) -> Frames:
    parts = [part[::stride] for part in frames.values.split(frames.lengths.tolist())]
    return Frames(torch.cat(parts), np.array([len(part) for part in parts]))


def restrict_to_grammar(
    hypothesis: Hypothesis, grammar: Grammar, vocabulary: Vocabulary
) -> Hypothesis:
    """Return ``hypothesis`` without its words or alternatives that are not in ``grammar``.

    A search that reaches no final state gives a partial path, which may be no sentence.
    """

    def is_allowed(text: str) -> bool:
        return is_sentence(grammar, vocabulary.encode(text.split()))

    words = hypothesis.words if is_allowed(hypothesis.text) else ()
    return Hypothesis(words, tuple(filter(is_allowed, hypothesis.alternatives)))


def with_gop_confidences(
    hypotheses: Mapping[str, Hypothesis], cuts: Sequence["Cut"], decoder: Decoder, grammar: Grammar
) -> dict[str, Hypothesis]:
    """Return the same words, with confidences that allow for speech outside the grammar.

    Each confidence is multiplied by the probability that the speech around the word fits the
    hypothesis at all, which is a logistic function of the mean GOP there.

    Args:
        hypotheses: The hypothesis of each cut, by id.
        decoder: It has a maximum-likelihood model, which adapts to the words and then aligns them.
    """
    cuts = [cut for cut in cuts if hypotheses[cut.id].words]
    if not cuts:
        return dict(hypotheses)
    model, has_unknown = decoder.model, UNKNOWN_WORD in grammar.labels
    words = {cut.id: _words_to_align(hypotheses[cut.id].words, has_unknown) for cut in cuts}
    data = precomputed(temporary_dataset(cuts, model.front_end), model.front_end)
    data = replace(decoder, supervision=words).adapted(data).with_transcripts(words)
    paths = Aligner(model, decoder.vocabulary, decoder.engine, _PRUNING).align(data)

    def rescaled(word: Word, gop: GopScores | None) -> Word:
        if gop is None:
            return word._replace(confidence=0.0)
        shift = model.front_end.frame_shift
        mean = gop.mean(
            (word.start - _AROUND_SECONDS) / shift, (word.end + _AROUND_SECONDS) / shift
        )
        logit = _SLOPE * (_EVEN_GOP - model.score_scale * mean)
        probability = (1 + math.tanh(logit / 2)) / 2  # a sigmoid that cannot overflow
        confidence = 1.0 if word.confidence is None else word.confidence
        return word._replace(confidence=probability * confidence)

    verified = dict(hypotheses)
    for cut_id, gop in goodness_of_pronunciation(model, data, paths, _STRIDE):
        hypothesis = hypotheses[cut_id]
        verified[cut_id] = replace(
            hypothesis, words=tuple(rescaled(word, gop) for word in hypothesis.words)
        )
    return verified


def _words_to_align(words: Sequence[Word], has_unknown: bool) -> list[str]:
    """Return the words' texts, with the grammar's ``<unk>`` wherever results may have hidden it."""
    if not has_unknown:
        return [word.text for word in words]
    texts, end = [], 0.0
    for word in words:
        if word.start - end >= _GAP_SECONDS:
            texts.append(UNKNOWN)
        texts.append(word.text)
        end = word.end
    return [*texts, UNKNOWN]
