"""The training frames from which SPIF's dictionaries are drawn."""

from dataclasses import replace

import numpy as np
import torch
from torch import nn

from combo.common.parallel import shared_map
from combo.common.ragged import splits_of
from combo.emissions.base import as_kind
from combo.emissions.gaussian import GaussianMixtures
from combo.features.dataset import Dataset
from combo.papers.exponential.config import SpifConfig
from combo.papers.exponential.lattice_spif import LatticeSpif, windows_of
from combo.papers.exponential.spif import Spif
from combo.papers.exponential.spif_feature import best_gaussians, owners_of
from combo.search.config import Pruning
from combo.system.first_pass import FirstPass
from combo.system.model import AcousticModel
from combo.training.trainer import Aligned, Trainer

_LEAST_SPEAKERS = 4  # for one to be left out of its own dictionaries


def collect_pools(
    trainer: Trainer, model: AcousticModel, aligned: Aligned, floor: float, config: SpifConfig
) -> LatticeSpif:
    """A random few of the frames that are aligned to each tied state, with their neighbours."""
    data, config = trainer.data, _leaving_out(config, trainer.data)
    states = [alignment.states for alignment in aligned.alignments]
    kept, places = _drawn(states, config.pool, trainer.seed)
    frames, windows, owners, stored = [], [], [], 0
    for index, (alignment, own) in enumerate(zip(aligned.alignments, places, strict=True)):
        batch, rows = data[index], torch.from_numpy(alignment.frames[own >= 0]).long()
        values = model.frames(batch)
        needed, inverse = windows_of(values, config).cpu()[rows].unique(return_inverse=True)
        frames.append(values.values[needed.to(data.device)].half())
        windows.append((inverse + stored).int())
        owners.append(owners_of(batch, config.leave_out)[rows])
        stored += len(needed)
    order = torch.from_numpy(np.argsort(np.concatenate([own[own >= 0] for own in places])))
    return LatticeSpif(
        torch.cat(frames),
        torch.cat(windows)[order].to(data.device),
        torch.cat(owners)[order].to(data.device),
        sizes=np.bincount(kept, minlength=model.tree.num_states),
        phones=model.tree.base_phones(),
        classes=len(model.hmm.inventory),
        floor=floor,
        config=config,
    )


def collect_exemplars(
    trainer: Trainer,
    model: AcousticModel,
    aligned: Aligned,
    pruning: Pruning,
    floor: float,
    config: SpifConfig,
) -> Spif:
    """A random few of the frames that a search gives each Gaussian, with their true phones.

    ``model`` is that of a first pass.
    """
    data, gaussians = trainer.data, model.gaussians
    first_pass = as_kind(FirstPass, model.front_end.extractors[0])
    config = _leaving_out(config, data)

    def choices(index: int) -> np.ndarray:
        return best_gaussians(first_pass, data[index], pruning)[aligned.alignments[index].frames]

    best = list(shared_map(choices, range(len(data)), "Exemplars"))
    kept, places = _drawn(best, max(config.exemplars), trainer.seed)
    exemplars = torch.empty(len(kept), model.dimension, dtype=torch.half, device=data.device)
    phones, owners = torch.empty(2, len(kept), dtype=torch.int32, device=data.device)
    base_phones = model.tree.base_phones()
    for index, own in enumerate(places):
        alignment, rows = aligned.alignments[index].where(own >= 0), own[own >= 0]
        batch, taken = data[index], alignment.frames.astype(np.int64)
        exemplars[rows] = nn.functional.normalize(model.frames(batch).values[taken], dim=1).half()
        phones[rows] = phones.new_tensor(base_phones[alignment.states])
        owners[rows] = owners_of(batch, config.leave_out)[taken].to(data.device)
    sizes = np.bincount(kept, minlength=len(gaussians.means))
    neighbours = nearest_gaussians(gaussians, len(config.exemplars))
    classes = len(model.hmm.inventory)
    return Spif(exemplars, phones, owners, sizes, neighbours, classes, floor, config)


@torch.no_grad()
def nearest_gaussians(gaussians: GaussianMixtures, count: int) -> np.ndarray:
    """Each Gaussian, and then those whose means are nearest to its own."""
    means, rows = gaussians.means, []
    for own in torch.arange(len(means), device=means.device).split(1024):
        distances = torch.cdist(means[own], means).scatter(1, own[:, None], -1.0)
        rows.append(distances.topk(min(count, len(means)), largest=False).indices)
    return torch.cat(rows).cpu().numpy()


def _drawn(parts: list[np.ndarray], most: int, seed: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Up to ``most`` entries of each class, at random. ``parts`` have the class of each entry.

    Gives their classes in order, and the place among them of each part's entries, or -1.
    """
    classes = np.concatenate(parts)
    order = np.lexsort((np.random.default_rng(seed).random(len(classes)), classes))
    ranks = np.arange(len(classes)) - np.searchsorted(classes[order], classes[order])
    kept, places = order[ranks < most], np.full(len(classes), -1)
    places[kept] = np.arange(len(kept))
    return classes[kept], np.split(places, splits_of([len(part) for part in parts])[1:-1])


def _leaving_out(config: SpifConfig, data: Dataset) -> SpifConfig:
    """With ``auto`` decided."""
    if config.leave_out != "auto":
        return config
    speakers = len({utterance.speaker for utterance in data.utterances})
    return replace(config, leave_out="speaker" if speakers >= _LEAST_SPEAKERS else "utterance")
