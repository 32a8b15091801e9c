"""What a system computes at each step of some audio: scores of tied states, and posteriors.

Kaldi gives the first with ``nnet3-compute`` or ``gmm-compute-likes``, and the second with
``lattice-to-post``, followed by ``post-to-pdf-post`` or ``post-to-phone-post``.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from combo.audio.pieces import Pieces
from combo.common.parallel import distributed_map
from combo.features.dataset import Dataset
from combo.graphs.fsa import Graph
from combo.graphs.vocabulary import POSITIONS
from combo.search.lattice import Trellis
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel


@dataclass(frozen=True, eq=False)
class FrameValues:
    """A row of scores or posteriors for each step of a recording.

    A step is one frame, or several where the emissions subsample.

    Attributes:
        values: (steps, columns), float32 and on the CPU. The columns are tied states or phones.
        times: (steps,), the second at which each step starts. Where a long recording was divided
            into pieces, they skip a frame or two.
        step_seconds: The length of a step.
        labels: The name of each column's phone: the first, where several share a tied state.
    """

    values: Tensor
    times: np.ndarray
    step_seconds: float
    labels: Sequence[str]

    def __repr__(self) -> str:
        steps, columns = self.values.shape
        return f"FrameValues({steps} steps of {self.step_seconds:g} s, {columns} columns)"


def joined_values(
    model: AcousticModel, cut: Pieces, rows: Mapping[str, Tensor], of: str
) -> FrameValues:
    """Return the values of a whole cut, given the ``rows`` of each of its pieces and gaps, by id.

    Args:
        of: What the columns are, ``states`` or ``phones``.
    """
    cut, step = cut.filled(), model.subsampling * model.front_end.frame_shift
    times = [start + step * np.arange(len(rows[name])) for name, start in cut.starts.items()]
    phones = model.hmm.inventory
    labels = phones if of == "phones" else [phones[phone] for phone in model.tree.base_phones()]
    values = torch.cat([rows[piece.id] for piece in cut.pieces])
    return FrameValues(values, np.concatenate(times), step, tuple(labels))


def emission_scores(model: AcousticModel, data: Dataset) -> Iterator[tuple[str, Tensor]]:
    """Yield each id of adapted ``data``, with what a search reads of it: (steps, tied states)."""
    for index in range(len(data)):
        batch, rows = data[index], []
        for decodable in model.decodables(batch):
            rows += decodable.scores().values.split(decodable.lengths.tolist())
        yield from zip((utterance.id for utterance in batch.utterances), rows, strict=True)


def search_posteriors(
    decoder: Decoder, data: Dataset, acoustic_scale: float, of: str
) -> dict[str, Tensor]:
    """Search adapted ``data``, and return each utterance's posteriors: (steps, columns).

    They come from forward-backward on the paths within the lattice beam. If the search finds no
    path at all, they are zero.

    Args:
        acoustic_scale: The weight of the acoustic scores in the forward-backward pass.
        of: What the columns are, ``states`` or ``phones``.
    """
    model = decoder.model
    num_columns = len(model.hmm.inventory) if of == "phones" else model.tree.num_states

    def posteriors_of(result: tuple[Graph, Trellis] | None, steps: int) -> Tensor:
        posteriors = np.zeros((steps, num_columns), np.float32)
        if result is not None:
            graph, trellis = result
            arcs, weights = trellis.posteriors(acoustic_scale, threshold=0.0)
            columns = trellis.labels[arcs]
            if of == "phones":
                transitions = graph.transitions[trellis.graph_arcs[arcs]]
                columns = model.hmm.transitions.phone[transitions] // POSITIONS
            np.add.at(posteriors, (trellis.frames[arcs], columns), weights)
        return torch.from_numpy(posteriors.clip(max=1))

    def of_batch(index: int) -> list[tuple[str, Tensor]]:
        batch = data[index]
        results = zip(batch.utterances, decoder.trellises(batch), model.steps(batch), strict=True)
        return [(utterance.id, posteriors_of(found, steps)) for utterance, found, steps in results]

    batches = distributed_map(of_batch, range(len(data)), "Posteriors")
    return {name: posteriors for batch in batches for name, posteriors in batch}
