"""Frames with a class each, streamed in shuffled minibatches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from combo.common import distributed
from combo.common.errors import require
from combo.common.storage import storable
from combo.features.dataset import Dataset
from combo.features.frames import Frames
from combo.features.front_end import FrontEnd
from combo.features.layers import transform_utterances
from combo.system.alignment import by_utterance
from combo.system.model import AcousticModel
from combo.training.trainer import Aligned, Trainer

_SHUFFLED_FRAMES = 600_000  # in memory at once; a network learns a much smaller group by heart


@storable
@dataclass(frozen=True)
class FrameTargets:
    training: dict[str, np.ndarray]  # the class of each frame, by utterance id
    cross: dict[str, np.ndarray]  # held out
    phones: np.ndarray  # the base phone of each class


def frame_targets(
    trainer: Trainer, model: AcousticModel, aligned: Aligned, kind: str, cross_share: float
) -> FrameTargets:
    """The tied states or base phones of a forced alignment. What did not align is left out."""
    phones = model.tree.base_phones()
    classes = (phones if kind == "phones" else np.arange(len(phones))).astype(np.int32)
    parts = by_utterance(aligned.alignments, trainer.data)
    found = {name: classes[part.states] for name, part in parts.items() if len(part.states)}
    require(len(found) > 1, "A network needs at least two training utterances that align.")
    names = np.random.default_rng(trainer.seed).permutation(list(found)).tolist()
    held = min(max(round(cross_share * len(names)), 1), len(names) - 1)
    return FrameTargets(
        {name: found[name] for name in names[held:]},
        {name: found[name] for name in names[:held]},
        np.arange(len(model.hmm.inventory)) if kind == "phones" else phones,
    )


@dataclass(frozen=True)
class Minibatches:
    """Utterances are drawn in random groups, and the frames of one group are shuffled together."""

    data: Dataset
    inputs: FrontEnd
    targets: dict[str, np.ndarray]
    context: int
    size: int  # in frames
    seed: Sequence[int]
    distortion: float = 0.0

    def __len__(self) -> int:
        return -(-sum(map(len, self.targets.values())) // self.size)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Spliced frames, and their classes: this process's share of each minibatch."""
        random, own = np.random.default_rng(self.seed), distributed.share()
        utterances = self.data.only(self.targets).utterances
        shuffled = [utterances[index] for index in random.permutation(len(utterances))]
        groups = -(-sum(utterance.length for utterance in shuffled) // _SHUFFLED_FRAMES)
        for group in range(groups):
            data = replace(self.data, utterances=shuffled[group::groups])
            frames = self._frames(data, random)
            classes = np.concatenate([self.targets[each.id] for each in data.utterances])
            order = torch.from_numpy(random.permutation(len(classes))).to(data.device)
            rows = frames.neighbours(self.context)[order].split(self.size)
            labels = torch.from_numpy(classes).to(data.device).long()[order].split(self.size)
            for neighbours, wanted in zip(rows, labels, strict=True):
                yield frames.spliced(neighbours[own]), wanted[own]

    def _frames(self, data: Dataset, random: np.random.Generator) -> Frames:
        parts = []
        for index in range(len(data)):
            frames = self.inputs(data[index])
            if self.distortion:
                size = frames.values.shape[1]
                noise = random.standard_normal((len(frames.lengths), size, size + 1), np.float32)
                maps = (
                    torch.eye(size, size + 1)
                    + torch.from_numpy(noise) * self.distortion / size**0.5
                )
                frames = transform_utterances(frames, maps.to(data.device))
            parts.append(frames.values)
        return Frames(torch.cat(parts), np.array([each.length for each in data.utterances]))
