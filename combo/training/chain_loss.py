"""The chain loss: lattice-free MMI on chunks of utterances, with its regularisers.

It follows Povey et al., "Purely sequence-trained neural networks for ASR based on lattice-free
MMI", and :func:`chain_losses` is Kaldi's ``ComputeChainObjfAndDeriv``. The loss is the log-sum over
the denominator's paths, less that over the numerator's.

- The :class:`Denominator` has every path of the phone graph (``den.fst``), as a leaky HMM.
- The :class:`Numerators` have the paths that follow each chunk's aligned phones, at about their
  aligned times. They are Kaldi's ``Supervision``, cut from each utterance's :class:`Reference`.

A step is a frame at the network's output rate. At each step a path either enters a phone, and is
scored by that phone's first tied state, or stays in it, and is scored by its second.

Both forward-backward passes are operators: Triton kernels on a GPU (``gpu_kernels``), and the
tensor code of this module elsewhere. They return the occupancy, from which the gradient follows
without autograd.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from combo.common.device import upload
from combo.common.known_gradient import with_known_gradient
from combo.common.operators import Operator, block_of
from combo.common.ragged import splits_of, splits_of_rows
from combo.config.chain import LossConfig
from combo.training.chain_graph import DenominatorGraph

# In the denominator, a score that is further below its step's best counts as this, so that
# probabilities stay within float32.
_SCORE_FLOOR = -40.0

# A batch's phones are padded to a multiple of this, so that CUDA graphs meet only a few shapes.
_PHONES_MULTIPLE = 32


class Denominator:
    """The forward-backward algorithm over the whole phone graph, for a batch of chunks at once.

    As in Kaldi's ``DenominatorComputation``, it works on probabilities, which are scaled at each
    step, and prunes no path. A chunk may begin anywhere in an utterance, so paths start in every
    state with its initial probability, and may end in any.

    Args:
        graph: The phone graph.
        num_tied_states: The number of the network's outputs.
        leak: Kaldi's ``leaky-hmm-coefficient``. Before each step, a path may jump to any state,
            with ``leak`` times that state's initial probability.
        device: Where the scores will be.
    """

    def __init__(
        self, graph: DenominatorGraph, num_tied_states: int, leak: float, device: torch.device
    ) -> None:
        size = len(graph.initial)
        block = block_of(max(size, num_tied_states))
        arcs = (graph.probabilities, size, block, device)
        ties = (np.arange(size), np.ones(size), num_tied_states, block, device)
        # Two matrices take the arcs forwards and backwards. Two more add up the states that share a
        # tied state, for entering and for staying.
        matrices = [
            _SparseMatrix.of(graph.targets, graph.sources, *arcs),
            _SparseMatrix.of(graph.sources, graph.targets, *arcs),
            *(_SparseMatrix.of(tied, *ties) for tied in graph.tied_states.T),
        ]
        self.arguments = (  # those of the operator, after the scores
            torch.from_numpy(graph.initial).float().to(device),
            torch.from_numpy(graph.tied_states.T.astype(np.int32, order="C")).to(device),
            [tensor for matrix in matrices for tensor in matrix],
            float(leak),
            _SCORE_FLOOR,
        )

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return each chunk's log-sum over paths, and each tied state's occupancy at each step.

        ``scores`` is (chunks, steps, tied states), and so is the occupancy.
        """
        totals, occupancy = DENOMINATOR(scores, *self.arguments)
        return totals, occupancy


class Reference(NamedTuple):
    """An utterance's path in the phone graph, and when it may be in each state of that path.

    Each field has an entry for the start state, which lasts until frame 0, and one for each phone.

    Attributes:
        states: The states of the phone graph.
        scores: The log probability of the arc into each.
        firsts: The first frame at which each is allowed.
        ends: The frame after the last at which it is allowed.
    """

    states: np.ndarray
    scores: np.ndarray
    firsts: np.ndarray
    ends: np.ndarray

    @staticmethod
    def of(
        graph: DenominatorGraph, path: np.ndarray, bounds: np.ndarray, tolerance: int
    ) -> "Reference":
        """Return the reference of an alignment.

        Args:
            graph: The phone graph.
            path: The utterance's states in it, from state 0.
            bounds: The first frame of each phone, and then the end of the last.
            tolerance: The frames by which a phone may start early or end late. It is Kaldi's
                ``left-tolerance`` and ``right-tolerance``.
        """
        return Reference(
            path,
            np.append(-np.inf, graph.scores_along(path)),
            np.append(-np.inf, np.maximum(bounds[:-1] - tolerance, 0)),
            np.append(0, bounds[1:] + tolerance),
        )


class Numerators(NamedTuple):
    """The numerator graphs of a batch of chunks: chains of phones, padded to one length.

    Each of their paths is one of the denominator's too, and has the same score there. So they are
    normalised as Kaldi's are by ``normalization.fst``, and the MMI loss is never negative.

    Attributes:
        tied_states: (chunks, phones, 2), those for entering each phone and for staying in it.
        initial: (chunks, phones), the score of being in each before the first step.
        entering: (chunks, phones), the score of the arc from the phone before.
        windows: (chunks, phones, 2), the first step at which each is allowed, and the end.
        weights: (chunks, steps), how far each step's phone is trusted. It is one in a person's
            transcript, and less in a model's. These are Kaldi's ``deriv_weights``.
    """

    tied_states: Tensor
    initial: Tensor
    entering: Tensor
    windows: Tensor
    weights: Tensor

    @staticmethod
    def of(
        graph: DenominatorGraph,
        references: Sequence[Reference],
        times: np.ndarray,
        device: torch.device,
        weights: np.ndarray | None = None,
    ) -> "Numerators":
        """Cut each chunk's numerator from the reference of its utterance.

        Args:
            graph: The phone graph.
            references: One for each chunk.
            times: (chunks, 1 + steps), the frame of the utterance at the step before the chunk, and
                then at each of its steps.
            device: Where the scores will be.
            weights: (chunks, steps), the weight of each step. By default all are one.
        """
        spans = []  # of the phones that are allowed at some time in each chunk
        for reference, chunk_times in zip(references, times, strict=True):
            first = reference.ends.searchsorted(chunk_times[0], "right")
            end = reference.firsts.searchsorted(chunk_times[-1], "right")
            spans.append(slice(first, end))
        longest = max(span.stop - span.start for span in spans)
        num_phones = math.ceil(longest / _PHONES_MULTIPLE) * _PHONES_MULTIPLE

        # The table has the four fields of the references. Padding ends at -inf, so is never
        # allowed.
        table = np.zeros((4, len(times), num_phones))
        table[3] = -np.inf
        for row, (reference, span) in enumerate(zip(references, spans, strict=True)):
            table[:, row, : span.stop - span.start] = [column[span] for column in reference]
        states, (entering, firsts, ends) = table[0].astype(np.int64), table[1:]
        may_start = (firsts <= times[:, :1]) & (times[:, :1] < ends)
        frames = np.stack([firsts, ends], axis=2) - times[:, 1, None, None]
        subsampling = times[0, 1] - times[0, 0]
        windows = np.ceil(frames / subsampling).clip(0, times.shape[1])
        parts = (
            graph.tied_states[states],
            np.where(may_start, np.log(graph.initial[states]), -np.inf).astype(np.float32),
            entering.astype(np.float32),
            windows.astype(np.int32),
            np.ones(times[:, 1:].shape, np.float32) if weights is None else weights,
        )
        return Numerators(*(upload(part, device) for part in parts))

    def columns(self, steps: int) -> Tensor:
        """Return the phones' tied states, to gather from scores: (chunks, steps, 2 * phones)."""
        return _columns(self.tied_states, steps)

    def forward_backward(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return each chunk's log-sum over paths, and the occupancy of its :meth:`columns`.

        ``scores`` is (chunks, steps, tied states). A chunk whose phones do not fit its steps gets
        -inf, and no occupancy.
        """
        totals, occupancy = NUMERATOR(
            scores, self.tied_states, self.initial, self.entering, self.windows
        )
        return totals, occupancy


def _columns(tied_states: Tensor, steps: int) -> Tensor:
    return tied_states.flatten(1)[:, None].expand(-1, steps, -1)


class ChainLosses(NamedTuple):
    """The losses of a batch, as sums over the chunks whose numerators have a path.

    Attributes:
        total: The loss to minimise, with its regularisers. Only this has a gradient.
        mmi: The denominator's log-sum less the numerator's, which is minus Kaldi's objective.
        cross_entropy: That regulariser, before its weight.
        steps: The number of steps in those chunks.
    """

    total: Tensor
    mmi: Tensor
    cross_entropy: Tensor
    steps: Tensor


def chain_losses(
    scores: Tensor,
    logits: Tensor,
    numerators: Numerators,
    denominator: Denominator,
    config: LossConfig,
) -> ChainLosses:
    """Return the chain loss of a batch of chunks.

    The numerators' occupancy counts as a constant in two uses. It is the target of the
    cross-entropy regulariser (Kaldi's ``xent-regularize``). And under ``config.boost`` it says how
    right each competitor is, as in boosted MMI. The other regulariser is half the squared scores
    (``l2-regularize``).

    As in Kaldi, the numerators' ``weights`` scale the gradient at each step, and leave the values
    of the losses as they are. A doubtful word thus still holds its place in the path, but teaches
    little.

    Args:
        scores: The network's output, (chunks, steps, tied states).
        logits: Its second output, of the same shape, for the cross-entropy.
        numerators: One for each chunk.
        denominator: The graph of all competitors.
        config: The boost, and the weights of the regularisers.
    """
    columns, detached = numerators.columns(scores.shape[1]), scores.detach()
    numerator_totals, targets = numerators.forward_backward(detached)
    negated_targets, boosted = -targets, detached
    if config.boost:
        boosted = (detached + config.boost).scatter_add_(2, columns, config.boost * negated_targets)
    denominator_totals, occupancy = denominator(boosted)

    has_path = numerator_totals > -math.inf
    mmi = torch.where(has_path, denominator_totals - numerator_totals, 0.0).sum()
    # The gradient of MMI is the denominator's occupancy less the numerator's.
    gradient = torch.add(config.output_l2 * detached, occupancy)
    gradient.scatter_add_(2, columns, negated_targets)
    gradient.mul_((numerators.weights * has_path[:, None])[:, :, None])
    squares = (torch.linalg.vector_norm(detached, dim=(1, 2)).square() * has_path).sum()
    sequence = with_known_gradient(mmi.add(squares, alpha=config.output_l2 / 2), scores, gradient)

    log_posteriors = logits.log_softmax(2).gather(2, columns)
    cross_entropy = (log_posteriors.detach() * negated_targets).sum()
    weighted_targets = negated_targets * numerators.weights[:, :, None]
    regulariser = with_known_gradient(cross_entropy, log_posteriors, weighted_targets)
    total = sequence.add(regulariser, alpha=config.cross_entropy)
    return ChainLosses(total, mmi, cross_entropy, has_path.sum() * scores.shape[1])


class _SparseMatrix(NamedTuple):
    """A matrix of at most ``block`` rows: row by row for tensor code, and in pieces for a kernel.

    A few rows have ten times the entries of most, so padding all to the longest would waste most of
    a kernel's work. Each row is cut into pieces of a few slots, and only those are padded.

    Attributes:
        columns: (entries,), the column of each entry, row by row.
        firsts: (rows,), the first entry of each row.
        values: (entries,), the value of each entry.
        piece_columns: (slots, 2 * block), the column of each slot of each piece.
        piece_values: (slots, 2 * block), with zeros for padding.
        piece_splits: (block + 1,), the row splits from a row to its pieces.
    """

    columns: Tensor
    firsts: Tensor
    values: Tensor
    piece_columns: Tensor
    piece_values: Tensor
    piece_splits: Tensor

    @staticmethod
    def of(
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        height: int,
        block: int,
        device: torch.device,
    ) -> "_SparseMatrix":
        """Return the matrix of ``height`` rows that has ``values`` at these rows and columns."""
        order = np.lexsort((columns, rows))
        rows, columns, values = rows[order], columns[order], values[order].astype(np.float32)
        splits = splits_of_rows(rows, block)
        slots = _slots_of_a_piece(np.diff(splits), 2 * block)
        piece_splits = splits_of(-(-np.diff(splits) // slots)).astype(np.int32)
        pieces, entry_slots = np.divmod(np.arange(len(rows)) - splits[rows], slots)
        cells = (entry_slots, piece_splits[rows] + pieces)
        piece_columns = np.zeros((slots, 2 * block), np.int32)
        piece_values = np.zeros((slots, 2 * block), np.float32)
        piece_columns[cells], piece_values[cells] = columns, values
        parts = (columns, splits[:height], values, piece_columns, piece_values, piece_splits)
        return _SparseMatrix(*(torch.from_numpy(part).to(device) for part in parts))

    @staticmethod
    def unflatten(tensors: Sequence[Tensor]) -> list["_SparseMatrix"]:
        """Return the matrices whose tensors lie end to end, as an operator is given them."""
        size = len(_SparseMatrix._fields)
        return [_SparseMatrix(*tensors[i : i + size]) for i in range(0, len(tensors), size)]

    def __matmul__(self, dense: Tensor) -> Tensor:
        weights = self.values.to(dense.dtype)
        return nn.functional.embedding_bag(
            self.columns, dense, self.firsts, mode="sum", per_sample_weights=weights
        )


def _slots_of_a_piece(sizes: np.ndarray, most_pieces: int) -> int:
    """Return the size of piece that costs a kernel least, for rows of these ``sizes``.

    It reads all the pieces once for each slot, and all the rows once for each piece of the longest.
    """
    longest = int(sizes.max())
    costs = {
        slots: slots * most_pieces + -(-longest // slots) * len(sizes)
        for slots in range(1, longest + 1)
        if (-(-sizes // slots)).sum() <= most_pieces
    }
    return min(costs, key=costs.__getitem__)


def _denominator_forward_backward(
    scores: Tensor,
    initial: Tensor,
    tied_states: Tensor,
    matrices: Sequence[Tensor],
    leak: float,
    lowest: float,
) -> tuple[Tensor, Tensor]:
    """Do :meth:`Denominator.__call__` in tensor code.

    Args:
        scores: (chunks, steps, tied states).
        initial: (states,), the initial probabilities.
        tied_states: (2, states), those for entering each state and for staying in it.
        matrices: The tensors of the four :class:`_SparseMatrix` objects, end to end.
        leak: The coefficient of the leaky HMM.
        lowest: The floor on scores, relative to the best of their step.
    """
    forward_arcs, backward_arcs, tie_entering, tie_staying = _SparseMatrix.unflatten(matrices)
    entering, staying = tied_states
    peaks = scores.amax(2, keepdim=True)
    # Chunks lie along the last axis from here on, as the columns of matrices.
    likelihoods = (scores - peaks).clamp_(min=lowest).exp_().permute(1, 2, 0).contiguous()
    initial = initial.to(scores.dtype)
    leaked = leak * initial[:, None]

    forward, history, sums = initial[:, None].expand(-1, len(scores)), [], []
    total = scores.new_ones(len(scores))
    for likelihood in likelihoods:
        # The alphas are scaled to a sum of one, so what leaks into each state is a constant.
        stayed = torch.addcmul(leaked, forward, total.reciprocal())
        entered = forward_arcs @ stayed
        forward = likelihood.index_select(0, entering).mul_(entered)
        forward.addcmul_(likelihood.index_select(0, staying), stayed)
        total = torch.ones_like(initial) @ forward
        history.append((entered, stayed))
        sums.append(total)

    backward, occupancy = torch.ones_like(forward), torch.empty_like(likelihoods)
    for step in reversed(range(len(likelihoods))):
        likelihood, (entered, stayed) = likelihoods[step] / sums[step], history.pop()
        through = tie_entering @ entered.mul_(backward)
        through += tie_staying @ stayed.mul_(backward)
        torch.mul(through, likelihood, out=occupancy[step])
        earlier = backward_arcs @ likelihood.index_select(0, entering).mul_(backward)
        earlier.addcmul_(likelihood.index_select(0, staying), backward)
        backward = earlier.add_(leaked[:, 0] @ earlier)  # any state may leak to any other
    return torch.stack(sums).log().sum(0) + peaks.sum((1, 2)), occupancy.permute(2, 0, 1)


def _numerator_forward_backward(
    scores: Tensor, tied_states: Tensor, initial: Tensor, arc_scores: Tensor, windows: Tensor
) -> tuple[Tensor, Tensor]:
    """Do :meth:`Numerators.forward_backward` in tensor code, in logs, given its first fields."""
    steps = torch.arange(scores.shape[1], device=scores.device)
    firsts, ends = windows.unbind(2)
    is_barred = (steps[:, None, None] < firsts) | (steps[:, None, None] >= ends)
    emissions = (
        scores.gather(2, _columns(tied_states, len(steps))).unflatten(2, (-1, 2)).transpose(0, 1)
    )
    enter, stay = (emissions[..., move].masked_fill(is_barred, -np.inf) for move in range(2))
    enter += arc_scores

    # Each step has two alphas for each phone: by entering it, and by staying in it.
    forward, alphas = initial.to(scores.dtype), []
    for entering, staying in zip(enter, stay, strict=True):
        alphas += [pad(forward[:, :-1], (1, 0), value=-np.inf) + entering, forward + staying]
        forward = torch.logaddexp(*alphas[-2:])
    totals = forward.logsumexp(1)

    backward = [torch.zeros_like(forward)]
    for entering, staying in zip(enter.flip(0)[:-1], stay.flip(0)[:-1], strict=True):
        onward = pad((backward[-1] + entering)[:, 1:], (0, 1), value=-np.inf)
        backward.append(torch.logaddexp(onward, backward[-1] + staying))
    through = torch.stack(alphas).unflatten(0, (-1, 2)) + torch.stack(backward[::-1])[:, None]
    occupancy = (through - totals[:, None]).exp().nan_to_num(0.0)
    return totals, occupancy.permute(2, 0, 3, 1).flatten(2)


def _kernels() -> ModuleType:
    """Import the module of the kernels, and with it Triton, which only a GPU needs."""
    from combo.training import gpu_kernels

    return gpu_kernels


DENOMINATOR = Operator(
    "denominator(Tensor scores, Tensor initial, Tensor tied_states, Tensor[] matrices, "
    "float leak, float lowest) -> (Tensor, Tensor)",
    _denominator_forward_backward,
    _kernels,
    width=lambda scores, initial, *_: max(scores.shape[2], len(initial)),
    tolerance=1e-3,
)


NUMERATOR = Operator(
    "numerator(Tensor scores, Tensor tied_states, Tensor initial, Tensor entering, Tensor windows) "
    "-> (Tensor, Tensor)",
    _numerator_forward_backward,
    _kernels,
    width=lambda scores, tied_states, *_: tied_states.shape[1],
    tolerance=5e-3,  # float32 has about 1e-4 left of the scores of whole chunks
)
