"""Transcribed speech as a PyTorch dataset, for a ``DataLoader``, a lhotse sampler or Lightning.

:class:`SpeechDataset` writes the frames that a system's emissions score to a temporary archive,
as Kaldi's ``make_fmllr_feats.sh`` does. After that it holds no model and no open file, so workers
can be forked or spawned. :class:`LengthBatchSampler` groups its utterances by length.
"""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lhotse import CutSet
from lhotse.cut import Cut
from torch import Tensor, nn
from torch.utils import data as torch_data

from combo.common.device import evaluating
from combo.common.errors import abridge, require
from combo.common.progress import track
from combo.config.features import FeatureConfig
from combo.features.dataset import BATCH_FRAMES, Archive, Dataset
from combo.system.model import AcousticModel
from combo.system.system import System, require_one_system
from combo.system.transcribed import listed_cuts


class SpeechItem(NamedTuple):
    """One utterance of a :class:`SpeechDataset`.

    Attributes:
        frames: (frames, dimension), in float32 and on the CPU.
        steps: The rows of scores that the system's emissions give for those frames.
        text: The words of the transcript, spelt as the lexicon spells them.
        id: The id of the cut.
    """

    frames: Tensor
    steps: int
    text: str
    id: str


class SpeechBatch(NamedTuple):
    """Some utterances, as plain tensors and strings.

    Attributes:
        frames: (utterances, longest, dimension), with zeros after the end of each utterance.
        lengths: (utterances,), the frames of each, which a network takes.
        steps: (utterances,), the steps of each after any subsampling, which the loss takes.
        texts: The transcripts.
        ids: The ids of the cuts.
    """

    frames: Tensor
    lengths: Tensor
    steps: Tensor
    texts: list[str]
    ids: list[str]


class SpeechDataset(torch_data.Dataset):
    """A map-style dataset of the frames that a system's emissions score, with their transcripts.

    Features are extracted and speakers are adapted to once, here. The frames lie in a temporary
    folder for as long as this object lives, and each is read when it is asked for. So no gradient
    reaches an extractor: to train one, use ``system.batches``.

    Example::

        dataset = combo.SpeechDataset(system, corpus.train)
        loader = DataLoader(
            dataset, batch_sampler=dataset.batch_sampler(), collate_fn=dataset.collate
        )

    Args:
        system: It makes the frames, on its own device.
        cuts: lhotse cuts whose supervisions have text. The dataset keeps their order.

    Attributes:
        ids: The id of each utterance.
        lengths: (utterances,), the frames of each, for a sampler of your own.

    Raises:
        ComboError: If ``system`` is a fusion, or ``cuts`` are no cuts or lack a transcript.
    """

    def __init__(self, system: System, cuts: Iterable[Cut]) -> None:
        require_one_system(system, "A dataset")
        cuts = listed_cuts(cuts)
        data = system.batches(cuts, BATCH_FRAMES).data
        self._archive = Archive.temporary(lambda folder: _write_frames(folder, system.model, data))
        self._subsampling = system.model.subsampling
        words = {utterance.id: utterance.words for utterance in data.utterances}
        self._texts = {cut.id: " ".join(words[cut.id]) for cut in cuts}
        self.ids = list(self._texts)
        self.lengths = np.array([self._archive.length(cut_id) for cut_id in self.ids])

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, index: int | CutSet) -> Any:
        """Return the :class:`SpeechItem` at an index, or the :class:`SpeechBatch` of some cuts.

        A lhotse sampler gives cuts, which are found by their ids.

        Raises:
            ComboError: If ``index`` is neither, or has a cut that the dataset was not made from.
        """
        if not isinstance(index, CutSet):
            require(hasattr(index, "__index__"), "A dataset's index must be a number or a CutSet.")
            return self._item(self.ids[index])
        ids = [cut.id for cut in index]
        missing = [cut_id for cut_id in ids if cut_id not in self._texts]
        require(
            not missing,
            f"The dataset lacks some cuts: {abridge(missing)}. Give it the sampler's cuts.",
        )
        return self.collate([self._item(cut_id) for cut_id in ids])

    @staticmethod
    def collate(items: Sequence[SpeechItem]) -> SpeechBatch:
        """Pad some utterances into a batch. Give this to a ``DataLoader`` as its ``collate_fn``."""
        return SpeechBatch(
            nn.utils.rnn.pad_sequence([item.frames for item in items], batch_first=True),
            torch.tensor([len(item.frames) for item in items]),
            torch.tensor([item.steps for item in items]),
            [item.text for item in items],
            [item.id for item in items],
        )

    def batch_sampler(self, max_frames: int = 3000) -> "LengthBatchSampler":
        """Return a ``batch_sampler`` for a ``DataLoader``, which groups utterances of like lengths.

        Args:
            max_frames: The most frames in a batch, with its padding. A longer utterance makes a
                batch of its own.

        Raises:
            ComboError: If ``max_frames`` is not a whole number above zero.
        """
        require(
            isinstance(max_frames, Integral) and max_frames > 0,
            "max_frames must be a whole number above zero.",
        )
        return LengthBatchSampler(self.lengths, max_frames)

    def _item(self, cut_id: str) -> SpeechItem:
        frames = self._archive.read_raw([cut_id], torch.device("cpu")).values
        steps = -(-len(frames) // self._subsampling)
        return SpeechItem(frames, steps, self._texts[cut_id], cut_id)


class LengthBatchSampler:
    """The indices of batches of like lengths, for one process.

    Every epoch has each utterance once, and the same number of batches. Their order is drawn anew
    from torch's generator, and so is the order of utterances that are equally long.
    """

    def __init__(self, lengths: np.ndarray, max_frames: int) -> None:
        self._lengths, self._splits = lengths, [0]
        longest_first = np.sort(lengths)[::-1].clip(min=1).tolist()
        while (first := self._splits[-1]) < len(lengths):
            self._splits.append(first + max(max_frames // longest_first[first], 1))

    def __len__(self) -> int:
        return len(self._splits) - 1

    def __iter__(self) -> Iterator[list[int]]:
        shuffled = torch.randperm(len(self._lengths)).numpy()
        longest_first = shuffled[np.argsort(-self._lengths[shuffled], kind="stable")]
        for batch in torch.randperm(len(self)).tolist():
            yield longest_first[self._splits[batch] : self._splits[batch + 1]].tolist()


@torch.no_grad()
def _write_frames(folder: Path, model: AcousticModel, data: Dataset) -> None:
    """Write an archive of the frames that the model's emissions score, a batch at a time."""
    pieces = (model.frames(data[index]) for index in track(range(len(data)), "Frames", len(data)))
    speakers = {utterance.id: utterance.speaker for utterance in data.utterances}
    with evaluating(model):
        Archive.write(folder, pieces, speakers, FeatureConfig(normalise_by="none"))
