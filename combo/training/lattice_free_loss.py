"""Lattice-free MMI as a loss of scores and texts, for a user's own network and training loop.

It is used as icefall's ``LFMMILoss`` is, and needs neither k2 nor an alignment. It follows Hadian
et al., "End-to-end speech recognition using lattice-free MMI". The numerator has every path of the
transcript, and the denominator every path of a phone bigram. Both are summed exactly, by
:mod:`combo.search.batched_forward_backward`.

``MMILoss(lattice_free=True)`` has the same denominator, but searches it with a beam, against the
one path that the Gaussians align. The hybrid's loss, on chunks, is in
:mod:`combo.training.chain_loss`.
"""

import logging
import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.device import upload
from combo.common.errors import ComboError, require
from combo.config.decoding import NETWORK_SCALE
from combo.features.frames import Frames
from combo.graphs.compiler import phone_bigram
from combo.graphs.fsa import Graph
from combo.language.words import Speller
from combo.search.batched_forward_backward import forward_backward, total_scores
from combo.search.batched_graphs import GraphBatch
from combo.system.system import System, require_one_system
from combo.training.mmi_mpe_losses import in_wrong_phone

log = logging.getLogger(__name__)

_REDUCTIONS = ("mean", "sum", "none")


class LatticeFreeLoss(nn.Module):
    """Lattice-free MMI: minus the log posterior of each text, among all sequences of phones.

    The scores are a network's outputs as they are, and need no softmax and no factor. The loss
    weighs them against the graph as ``system.with_emissions(network)`` does when it decodes.

    The loss has no parameters and holds none of the system's. It computes wherever the scores are,
    in at least float32, so it can be called under autocast and beside ``DistributedDataParallel``.

    Example::

        hybrid = system.with_emissions(network, states)
        loss = combo.LatticeFreeLoss(hybrid)
        for batch in loader:
            optimiser.zero_grad()
            loss(network(batch.frames, batch.lengths), batch.steps, batch.texts).backward()
            optimiser.step()

    Args:
        system: It gives the lexicon, the HMMs and the tied states.
        boost: What a competitor gains for each step in another phone than the text's best path
            has, as in boosted MMI. 0.1 is usual.
        reduction: ``"mean"`` or ``"sum"`` over the utterances, or ``"none"`` for the loss of each.

    Attributes:
        acoustic_scale: The weight of the scores against the graph's log probabilities.
        masked: How often so far an utterance had too few steps for its text, and was left out.

    Raises:
        ComboError: If ``system`` is a fusion, ``boost`` is negative, or ``reduction`` is unknown.
    """

    def __init__(self, system: System, boost: float = 0.0, reduction: str = "mean") -> None:
        super().__init__()
        require_one_system(system, "A loss")
        require(
            isinstance(boost, Real) and 0 <= boost < math.inf,
            f"boost must be a number that is not negative, and is {boost!r}.",
        )
        require(reduction in _REDUCTIONS, f"reduction={reduction!r}: give mean, sum or none.")
        self.boost, self.reduction, self.masked = boost, reduction, 0
        self.acoustic_scale = NETWORK_SCALE * system.model.score_scale
        self._compiler, self._num_states = system.compiler, system.num_states
        self._bigram = phone_bigram(system.weak_lm, system.vocabulary, system.model.hmm)
        self._denominator = self._compiler.phone_graph(self._bigram)
        self._phones = system.model.tree.base_phones()
        self._speller = Speller(system.vocabulary.whole_words, system.vocabulary.spelling)
        self._seen_words: set[str] = set()

    def forward(
        self, scores: Tensor, lengths: Tensor | Sequence[int], texts: Sequence[str]
    ) -> Tensor:
        """Return the loss of a batch, on the device of the scores.

        Args:
            scores: (utterances, steps, tied states), at any frame rate. What follows the end of an
                utterance is never read.
            lengths: (utterances,), the steps of each, which are its frames after any subsampling.
                A GPU is spared a wait if they are on the CPU.
            texts: The transcripts, with any case and punctuation. A word that the lexicon lacks is
                reported once, and counts as spoken noise.

        Returns:
            A scalar, or (utterances,) under ``reduction="none"``. An utterance with too few steps
            for its text has an infinite loss and no gradient. The sum and the mean leave it out,
            and the mean of no utterances is infinite too.

        Raises:
            ComboError: If the arguments do not have those types and shapes.
        """
        steps = _checked_steps(scores, lengths, texts, self._num_states)
        with torch.autocast(scores.device.type, enabled=False):
            scaled = self._scaled(scores, steps)
            graphs = self._numerators(texts)
            numerators = total_scores(graphs, scaled)
            # A NaN comes from the network, and is kept so that the user sees it.
            kept = np.flatnonzero(numerators.detach().cpu().numpy() != -np.inf)
            self._count_masked(np.delete(np.arange(len(steps)), kept), steps, texts)
            rows = upload(kept, scores.device)
            if len(kept):
                denominators = self._denominators(
                    scaled.select(kept.tolist()), [graphs[index] for index in kept]
                )
                losses = denominators - numerators.index_select(0, rows)
            else:  # An empty tensor that depends on the scores gives every weight a gradient.
                losses = scaled.values[:0, 0]

        if self.reduction == "none":
            return losses.new_full((len(steps),), math.inf).index_copy(0, rows, losses)
        if self.reduction == "sum":
            return losses.sum()
        return losses.mean() if len(kept) else losses.sum() + math.inf

    def _scaled(self, scores: Tensor, steps: np.ndarray) -> Frames:
        """Return the scores without their padding, weighed against the graph's."""
        is_real = np.arange(scores.shape[1]) < steps[:, None]
        rows = upload(np.flatnonzero(is_real), scores.device)
        values = scores.flatten(0, 1).index_select(0, rows)
        values = values.to(torch.promote_types(values.dtype, torch.float32))
        # What all states share at a step cancels out. Without it, totals are small and so precise.
        peaks = values.detach().amax(1, keepdim=True).clamp(min=torch.finfo(values.dtype).min)
        # A step that has overflowed gets a scale of NaN, and so a gradient that a scaler will skip.
        scales = self.acoustic_scale + 0 * peaks
        return Frames(scales * (values - peaks), steps)

    def _numerators(self, texts: Sequence[str]) -> list[Graph]:
        """Return the graph of each text, whose paths score as they do in the denominator."""
        transcripts = [self._speller.words(text) for text in texts]
        new_words = {word for words in transcripts for word in words} - self._seen_words
        self._seen_words |= new_words
        self._compiler.vocabulary.report_unknown(new_words)
        return self._compiler.training_graphs(transcripts, self._bigram)

    def _denominators(self, scores: Frames, numerators: Sequence[Graph]) -> Tensor:
        """Return the log-sum over all the paths of each utterance, with any boost."""
        if self.boost:
            is_wrong = in_wrong_phone(self._phones, _best_states(numerators, scores))
            scores = scores.with_values(scores.values.add(is_wrong, alpha=self.boost))
        return total_scores([self._denominator] * len(numerators), scores)

    def _count_masked(self, masked: np.ndarray, steps: np.ndarray, texts: Sequence[str]) -> None:
        """Count the utterances at these indices, and warn each time that the count has doubled."""
        before, self.masked = self.masked, self.masked + len(masked)
        if self.masked.bit_length() > before.bit_length():
            log.warning(
                "Utterances left out so far, as they have too few steps for their texts: %d. One "
                "has %d steps for %r. If they are many, subsample less, or use tie_states, whose "
                "phones may last one step.",
                self.masked,
                steps[masked[0]],
                texts[masked[0]],
            )


@torch.no_grad()
def _best_states(graphs: Sequence[Graph], scores: Frames) -> Tensor:
    """Return the tied state at each step of each graph's best path, (steps,)."""
    batch, device = GraphBatch.of(graphs), scores.values.device
    _, through, _ = forward_backward(batch, scores.with_values(batch.pick(scores)), summed=False)
    # A state that emits nothing has the column after the last, and is on no path.
    tied_states = np.pad(batch.tied_states.clip(0), [(0, 0), (0, 1)])
    labels = upload(np.take_along_axis(tied_states, batch.columns, axis=1), device)
    return scores.per_frame(labels).gather(1, through.argmax(1, keepdim=True))[:, 0]


def _checked_steps(
    scores: Tensor, lengths: Tensor | Sequence[int], texts: Sequence[str], num_states: int
) -> np.ndarray:
    """Return ``lengths`` on the host, or raise ``ComboError`` if an argument does not fit."""
    require(
        isinstance(scores, Tensor) and scores.is_floating_point(),
        "scores must be a tensor of floats, (utterances, steps, tied states).",
    )
    require(
        scores.dim() == 3 and len(scores) and scores.shape[2] == num_states,
        f"scores has the shape {tuple(scores.shape)}, and must be (utterances, steps, "
        f"{num_states}), as this system has {num_states} tied states. For those of tie_states, "
        "give the loss system.with_emissions(network, states).",
    )
    count, longest, _ = scores.shape
    is_list = isinstance(texts, Sequence | np.ndarray) and not isinstance(texts, str)
    require(
        is_list and len(texts) == count and all(isinstance(text, str) for text in texts),
        f"texts must be a list with a string for each of the {count} utterances.",
    )
    wanted = f"lengths must have a whole number of steps for each of the {count} utterances."
    try:
        steps = np.array(lengths.tolist() if isinstance(lengths, Tensor) else lengths)
    except (TypeError, ValueError) as error:
        raise ComboError(wanted) from error
    require(steps.shape == (count,) and steps.dtype.kind in "iu" and steps.min() >= 0, wanted)
    require(
        steps.max() <= longest,
        f"lengths goes up to {steps.max()}, but scores has {longest} steps. If the network "
        "subsamples, give its steps and not its frames.",
    )
    return steps.astype(np.int64)
