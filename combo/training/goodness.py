"""How well each training transcript fits its audio."""

import numpy as np

from combo.common.parallel import shared_map
from combo.graphs.vocabulary import POSITIONS
from combo.system.alignment import by_utterance
from combo.system.model import AcousticModel
from combo.timing.chain import FILLER, PAUSE
from combo.timing.tracks import phone_scores
from combo.training.trainer import Aligned, Trainer

_STRIDE = 4  # frames, of which one is scored


def shortfalls(trainer: Trainer, model: AcousticModel, aligned: Aligned) -> dict[str, float | None]:
    """The stage that gives each utterance's shortfall, or ``None`` if it does not align.

    That is the mean, over its frames of speech, of the log-likelihood by which the aligned phone
    trails the best one. Unlike the likelihood itself, it depends little on the voice or on noise.
    ``aligned`` has the best paths.
    """
    model = model.first_stream()
    data, measure = trainer.data, phone_scores(model)
    paths = by_utterance(aligned.alignments, data)

    def of_utterance(name: str, scores: np.ndarray) -> float | None:
        if not len(path := paths[name].transitions[::_STRIDE]):
            return None
        phones = model.hmm.transitions.phone[path] // POSITIONS
        is_speech = (phones != FILLER) & ((phones != PAUSE) | (scores.argmax(1) > FILLER))
        behind = scores.max(1) - scores[np.arange(len(scores)), phones]
        return round(float(behind[is_speech].sum() / max(is_speech.sum(), 1)), 3)

    def of_batch(index: int) -> dict[str, float | None]:
        pairs = zip(data.groups[index], measure(data[index], _STRIDE), strict=True)
        return {utterance.id: of_utterance(utterance.id, scores) for utterance, scores in pairs}

    batches = shared_map(of_batch, range(len(data)), "Checking transcripts")
    return {name: shortfall for batch in batches for name, shortfall in batch.items()}
