"""The stage that cuts long training recordings into utterances, and what it tells the user."""

import logging
from dataclasses import dataclass
from typing import Any

import torch
from lhotse import MonoCut

from combo.common import distributed
from combo.common.errors import require
from combo.common.files import write_text
from combo.common.modes import evaluating
from combo.common.outputs import Outputs
from combo.corpus.contents import Contents
from combo.corpus.export import write_split
from combo.corpus.faults import gathering
from combo.corpus.orthography.transcripts import words_in
from combo.corpus.pieces import is_long, piece
from combo.corpus.splits import choose_rate
from combo.experiment.cache import Cache
from combo.experiment.config import ExperimentConfig
from combo.experiment.speech import Speech
from combo.scoring.hypotheses import Word
from combo.scoring.unaligned import report_unaligned
from combo.search.engine import Engine
from combo.system.model import AcousticModel
from combo.timing.passages import Located
from combo.training.segmentation.segmenter import NOTHING_FITS, Segmenter

log = logging.getLogger(__name__)

_LEAST_SHARE = 0.1  # of the text. What fits of a wrong transcript does so by chance.
_USUAL_SHARE = 0.8

Spans = list[list[Word]]  # texts with their times, for each cut


@dataclass(frozen=True)
class Segmentation:
    config: ExperimentConfig
    outputs: Outputs
    cache: Cache
    engine: Engine
    device: torch.device
    initial: AcousticModel | None  # which cuts, in place of models that are trained for it

    def __call__(self, contents: Contents) -> list[MonoCut]:
        """The training cuts, with segments in place of the long ones."""
        train = list(contents.splits["train"])
        long = [cut for cut in train if is_long(cut, untimed=True)]
        short = [cut for cut in train if not is_long(cut, untimed=True)]
        passages, misfits = self._spans(long, short, contents)
        segments = [
            piece(cut, start, end, text, name=f"{cut.id}-{round(100 * start):07d}")
            for cut, own in zip(long, passages, strict=True)
            for text, start, end, _ in own
        ]
        folder = self.outputs.folder / "segments"
        if distributed.is_leader():
            listed = report_unaligned(folder / "unaligned.txt", zip(long, misfits, strict=True))
            with self.outputs.staging(["segments/train/audio/*"]) as staged:
                write_text(staged / "segments/unaligned.txt", listed)
                write_split(staged / "segments/train", [*short, *segments], folder / "train")
        share = _letters(segments) / max(_letters(long), 1)
        require(share >= _LEAST_SHARE or _letters(short) > _letters(long), NOTHING_FITS)
        log.log(
            logging.INFO if share >= _USUAL_SHARE else logging.WARNING,
            "train: %d long recordings are cut into %d segments, which hold %.1f%% of their text. "
            "They are listed in %s.",
            len(long),
            len(segments),
            100 * share,
            folder,
        )
        return sorted([*short, *segments], key=lambda cut: cut.id)

    def _spans(
        self, long: list[MonoCut], short: list[MonoCut], contents: Contents
    ) -> tuple[Spans, Spans]:
        """The passages that fit, and the stretches that do not."""
        model = None if self.initial is None else self.initial.first_stream()
        cuts = [*long, *short] if model is None else long
        inventory = None if model is None else model.hmm.inventory
        segmenter = Segmenter.of(cuts, contents.lexicon, contents.spelling, inventory)
        with gathering():  # the corpus reports its low rates later
            rate = choose_rate(self.config.corpus, contents.splits)

        if model is None:
            stored = self.cache.run(
                "train-segments",
                _locate_from_nothing,
                segmenter,
                Speech.transcribed(long),
                Speech.transcribed(short),
                rate,
                self.engine,
                self.device,
            ).value
        else:
            stored = self.cache.run(
                "train-segments", _locate_by_model, segmenter, Speech.transcribed(long), model
            ).value
        passages = [[Word(*row) for row in own] for own, _ in stored]
        return passages, [[Word(*row) for row in own] for _, own in stored]


def _locate_from_nothing(
    segmenter: Segmenter,
    long: Speech,
    short: Speech,
    rate: int,
    engine: Engine,
    device: torch.device,
) -> list[Any]:
    return _rows(segmenter.from_nothing(long, short, rate, engine, device))


def _locate_by_model(segmenter: Segmenter, long: Speech, model: AcousticModel) -> list[Any]:
    with evaluating(model):
        return _rows(segmenter.by_model(long, model))


def _rows(located: list[Located]) -> list[Any]:
    """Each recording's passages and misfits, in a form that can be stored."""
    return [
        [
            [[each.text, each.start, each.end] for each in kind]
            for kind in (own.passages, own.misfits)
        ]
        for own in located
    ]


def _letters(cuts: list[MonoCut]) -> int:
    return sum(map(len, words_in(cuts)))
