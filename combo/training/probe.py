"""Which layer of a pretrained encoder tells the tied states apart best, and in which directions."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from combo.common.errors import require
from combo.common.parallel import parallel_sum
from combo.features.dataset import Dataset
from combo.features.encoders.config import EncoderConfig
from combo.features.encoders.encoder import Encoder
from combo.system.model import AcousticModel
from combo.training.gaussian.projections import lda_matrix
from combo.training.trainer import Fit, Trainer

_HELD_OUT = 6  # one utterance in this many scores the layers
_BATCH_FRAMES = 2000  # each of which has the outputs of all layers
_STRIDE = 2  # frames from one that is used to the next, as an encoder's own are 20 ms apart
_SHRINKAGE = 0.25  # of the covariance towards its diagonal, as the frames are few for its size


@dataclass
class _Moments:
    counts: Tensor  # (states,)
    sums: Tensor  # (candidates, states, width)
    scatter: Tensor  # (candidates, width, width)

    def __add__(self, other: "_Moments") -> "_Moments":
        return _Moments(
            self.counts + other.counts, self.sums + other.sums, self.scatter + other.scatter
        )


def probe_layers(
    trainer: Trainer, model: AcousticModel, encoder: Encoder, config: EncoderConfig
) -> tuple[Encoder, list[float]]:
    """Fit an LDA to each layer on a sample of the speech that ``model`` aligns, and keep the best.

    Layers that ``config`` names are the only candidate, and share one LDA. With the reduced
    encoder comes each candidate's percentage of held-out frames that it puts in the right state.
    """
    candidates = [config.layers] if config.layers else [[layer] for layer in encoder.layers]
    fitted, held_out = (
        trainer.align(model.ml_model(), part, best_path=True)
        for part in _sample(trainer, config.probe_minutes)
    )
    moments = _moments(fitted, encoder, len(candidates))
    projections = torch.stack(
        [
            lda_matrix(
                moments.counts, sums, _shrunk(moments.counts, sums, scatter), config.dimension
            )
            for sums, scatter in zip(moments.sums, moments.scatter, strict=True)
        ]
    )
    accuracies = _accuracies(held_out, encoder, moments, projections)
    best = accuracies.index(max(accuracies))
    return encoder.reduced(candidates[best], projections[best]), accuracies


def _sample(trainer: Trainer, minutes: float) -> tuple[Dataset, Dataset]:
    """Random utterances to fit on, and others to score on."""
    data = replace(trainer.data, batch_frames=_BATCH_FRAMES)
    require(len(data.utterances) > 1, "An encoder needs at least two training utterances.")
    order = np.random.default_rng(trainer.seed).permutation(len(data.utterances))
    seconds = np.cumsum([data.utterances[i].length for i in order]) * trainer.front_end.frame_shift
    ids = [data.utterances[i].id for i in order[: max((seconds <= 60 * minutes).sum(), _HELD_OUT)]]
    held_out = set(ids[::_HELD_OUT])
    return data.only(set(ids) - held_out), data.only(held_out)


def _labelled(fit: Fit, index: int, encoder: Encoder, silence: float) -> tuple[Tensor, Tensor]:
    """Aligned frames of one batch, and their tied states. ``silence`` is one to keep its frames."""
    alignment = fit.alignments[index].weigh_silence(fit.model.hmm, silence)
    occupancy = alignment.where(alignment.frames % _STRIDE == 0).occupancy(fit.data.device)
    return encoder(fit.data[index].audio).values[occupancy.frames], occupancy.columns


def _moments(fit: Fit, encoder: Encoder, candidates: int) -> _Moments:
    states, width = fit.model.tree.num_states, encoder.dimension // candidates

    def add(total: _Moments, index: int) -> None:
        frames, labels = _labelled(fit, index, encoder, silence=1.0)
        frames = frames.view(-1, candidates, width).transpose(0, 1)
        total.counts.index_add_(0, labels, torch.ones_like(labels).double())
        total.sums.index_add_(1, labels, frames.double())
        total.scatter += frames.transpose(1, 2) @ frames

    def zeros() -> _Moments:
        shapes = [(states,), (candidates, states, width), (candidates, width, width)]
        return _Moments(*(torch.zeros(each, device=fit.data.device).double() for each in shapes))

    return parallel_sum(add, zeros, range(len(fit.data)), "Probing layers")


def _shrunk(counts: Tensor, sums: Tensor, scatter: Tensor) -> Tensor:
    spread = scatter.diag() - sums.sum(0).square() / counts.sum()
    return scatter + _SHRINKAGE * spread.diag()


def _accuracies(fit: Fit, encoder: Encoder, moments: _Moments, projections: Tensor) -> list[float]:
    """On frames of speech, of Gaussians that share the unit covariance which LDA leaves."""
    candidates, _, width = projections.shape
    means = (moments.sums / moments.counts.clamp(min=1)[:, None]) @ projections.transpose(1, 2)
    biases = (moments.counts.log() - means.square().sum(2) / 2)[:, None].float()
    means, projections = means.transpose(1, 2).float(), projections.transpose(1, 2).float()

    def add(total: Tensor, index: int) -> None:
        frames, labels = _labelled(fit, index, encoder, silence=0.0)
        reduced = frames.view(-1, candidates, width).transpose(0, 1) @ projections
        total[:-1] += (torch.baddbmm(biases, reduced, means).argmax(2) == labels).sum(1)
        total[-1] += len(labels)

    def zeros() -> Tensor:
        return torch.zeros(candidates + 1, device=fit.data.device)

    *right, frames = parallel_sum(add, zeros, range(len(fit.data)), "Scoring layers").tolist()
    return [round(100 * each / max(frames, 1), 2) for each in right]
