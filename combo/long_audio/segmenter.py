"""Cuts long recordings into utterances, by models that are trained on those same recordings.

Rough phones find a first set of passages. Monophones are trained on these and on any short
utterances, and then find the passages again.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import TYPE_CHECKING, TypeVar

import torch

from combo.audio.samples import UNTIMED_SECONDS, piece
from combo.common.errors import require
from combo.common.parallel import shared_map
from combo.config.features import FeatureConfig
from combo.config.topology import HmmConfig
from combo.config.training import MonophoneConfig, TrainingConfig
from combo.corpus.splits import seeded_rank
from combo.corpus.transcripts import text_of
from combo.features.extraction import temporary_dataset
from combo.features.front_end import FrontEnd
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.language.lexicon import Lexicon, is_spelt, with_spelt_words
from combo.language.spelling import Spelling
from combo.language.subwords import is_unspaced
from combo.long_audio.alignment import (
    AlignedSegment,
    Cutting,
    Located,
    Token,
    chain_of,
    find_passages,
    tokens_of,
)
from combo.long_audio.flat_start import (
    EXCERPT_SECONDS,
    Excerpt,
    excerpts_of,
    learn_rough_phones,
    step_features,
)
from combo.long_audio.search import STEP_SECONDS, Tracks
from combo.search.engine import Engine
from combo.system.aligner import Measure, phone_scores
from combo.system.model import AcousticModel
from combo.training.stages import train_monophones
from combo.training.trainer import Trainer

if TYPE_CHECKING:
    from lhotse import MonoCut

Item = TypeVar("Item")

_CUTTING = Cutting(longest=12.0, pause=0.25)
_FEATURES = FeatureConfig(normalise_by="utterance", voice_seconds=0.0)
_ROUGH_SECONDS, _MONOPHONE_SECONDS = 1800.0, 2700.0  # the most that each is trained on
_ENOUGH_SECONDS = 900.0  # of short utterances, to need no rough phones
_MONOPHONES = MonophoneConfig(iterations=12, realign_every=1, utterances=2**31)
NOTHING_FITS = (
    "The transcripts could not be matched to their long recordings. Check that each is that of "
    "its audio. It helps to have a line for each sentence, some minutes of short utterances in "
    "the corpus, or init=CHECKPOINT."
)


@dataclass(frozen=True)
class Segmenter:
    """Its transcripts are sequences of tokens, each of which is a word of ``vocabulary``."""

    tokens: dict[str, list[Token]]  # by cut
    vocabulary: Vocabulary
    inventory: list[str]
    unspaced: bool  # tokens are then letters, and what stands between spaces is a phrase

    @staticmethod
    def of(
        cuts: Sequence["MonoCut"],
        lexicon: Lexicon,
        spelling: Spelling,
        inventory: list[str] | None = None,
    ) -> "Segmenter":
        """``inventory`` has the phones of a model that exists. Words with others are left out."""
        texts = {cut.id: text_of(cut).split() for cut in cuts}
        unspaced = is_spelt(lexicon, spelling) and is_unspaced(list(texts.values()))
        tokens = {name: tokens_of(words, spelling, unspaced) for name, words in texts.items()}
        spoken = {token.text for own in tokens.values() for token in own}
        lexicon = with_spelt_words(lexicon, sorted(spoken), spelling)
        phones = set(inventory := inventory or phone_inventory(lexicon))
        usable = {
            word: variants
            for word, variants in lexicon.items()
            if word in spoken and all(phones.issuperset(each.phones) for each in variants)
        }
        return Segmenter(tokens, Vocabulary.build(usable, inventory, spelling), inventory, unspaced)

    def by_model(self, cuts: Sequence["MonoCut"], model: AcousticModel) -> list[Located]:
        return self._locate(cuts, Tracks.of(cuts, model.front_end), phone_scores(model))

    def from_nothing(
        self,
        cuts: Sequence["MonoCut"],
        short: Sequence["MonoCut"],
        sample_rate: int,
        engine: Engine,
        device: torch.device,
    ) -> list[Located]:
        """``short`` are utterances that need no cutting, and help to learn the phones."""
        front_end = FrontEnd(_FEATURES, sample_rate).to(device)
        short = _sample(short, _MONOPHONE_SECONDS)
        has_enough = sum(cut.duration for cut in short) >= _ENOUGH_SECONDS
        tracks = Tracks.of([*cuts, *([] if has_enough else short)], front_end)
        utterances = [piece(cut, 0, cut.duration, _spaced(self.tokens[cut.id])) for cut in short]
        if not has_enough:
            located = self._locate(cuts, tracks, self._rough_scores(cuts, short, tracks))
            utterances += [
                piece(cut, passage.start, passage.end, _spaced(passage.tokens))
                for cut, found in zip(cuts, located, strict=True)
                for passage in found.passages
            ]
        require(utterances, NOTHING_FITS)
        data = temporary_dataset(_sample(utterances, _MONOPHONE_SECONDS), front_end)
        parts = (data, front_end, self.vocabulary, self.inventory, engine, TrainingConfig())
        model = train_monophones(Trainer(*parts, seed=0), _MONOPHONES, HmmConfig())
        return self._locate(cuts, tracks, phone_scores(model))

    def _rough_scores(
        self, cuts: Sequence["MonoCut"], short: Sequence["MonoCut"], tracks: Tracks
    ) -> Measure:
        """Recordings take turns to give an excerpt."""
        chosen = [*short, *_sample(cuts, _ROUGH_SECONDS, EXCERPT_SECONDS)]
        turns = filter(None, chain(*zip_longest(*(self._excerpts(cut, tracks) for cut in chosen))))
        excerpts = _first(turns, _ROUGH_SECONDS, lambda each: STEP_SECONDS * len(each.features))
        rough = learn_rough_phones(excerpts, len(self.inventory))
        return lambda *batch: list(map(rough.log_likelihoods, step_features(*batch)))

    def _excerpts(self, cut: "MonoCut", tracks: Tracks) -> list[Excerpt]:
        tokens, marked = self.tokens[cut.id], set(getattr(cut, "phrase_ends", ()))
        starts = [n for n in range(1, len(tokens)) if tokens[n].word != tokens[n - 1].word]
        ends = [n for n in starts if self.unspaced or tokens[n].word in marked]
        features = tracks.read(cut, step_features).rows
        return excerpts_of(features, chain_of(tokens, self.vocabulary), ends)

    def _locate(self, cuts: Sequence["MonoCut"], tracks: Tracks, scores: Measure) -> list[Located]:
        def locate(cut: "MonoCut") -> Located:
            track = tracks.read(cut, scores)
            return _usable(find_passages(track, self.tokens[cut.id], self.vocabulary, _CUTTING))

        return list(shared_map(locate, cuts, "Locating"))


def _usable(located: Located) -> Located:
    """A note such as ``[music]`` may stand for minutes, which no cut can shorten."""
    passages, misfits = list[AlignedSegment](), list(located.misfits)
    for each in located.passages:
        (passages if each.end - each.start <= UNTIMED_SECONDS else misfits).append(each)
    return Located(passages, sorted(misfits, key=lambda each: each.start))


def _spaced(tokens: Iterable[Token]) -> str:
    return " ".join(token.text for token in tokens)


def _sample(
    cuts: Iterable["MonoCut"], seconds: float, of_each: float = float("inf")
) -> list["MonoCut"]:
    """About so many ``seconds``, always the same, counting at most so many ``of_each`` cut."""
    shuffled = sorted(cuts, key=lambda cut: seeded_rank(cut.id, 0))
    return _first(shuffled, seconds, lambda cut: min(cut.duration, of_each))


def _first(items: Iterable[Item], seconds: float, length: Callable[[Item], float]) -> list[Item]:
    chosen = []
    for item in items:
        chosen.append(item)
        if (seconds := seconds - length(item)) <= 0:
            break
    return chosen
