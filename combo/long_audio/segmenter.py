"""Cutting long recordings into utterances to train on, like ``segment_long_utterances.sh``.

Unlike that script, it needs no model to begin with. A flat start on the recordings themselves finds
a first set of segments. Monophones are trained on these and on any short utterances, and then find
the segments again.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import torch

from combo.audio.pieces import UNTIMED_SECONDS, piece_of
from combo.common.errors import require
from combo.common.parallel import distributed_map
from combo.config.features import FeatureConfig
from combo.config.topology import HmmConfig
from combo.config.training import MonophoneConfig, TrainingConfig
from combo.corpus.splits import seeded_rank
from combo.corpus.transcripts import text_of
from combo.features.dataset import Batch
from combo.features.extraction import temporary_dataset
from combo.features.front_end import FrontEnd
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.language.lexicon import Lexicon, is_spelt, with_spelt_words
from combo.language.spelling import Spelling
from combo.language.subwords import is_unspaced
from combo.long_audio.flat_start import (
    EXCERPT_SECONDS,
    Excerpt,
    excerpts_of,
    step_features,
    train_flat_start,
)
from combo.search.engine import Engine
from combo.system.coarse_search import STEP_SECONDS, Tracks
from combo.system.model import AcousticModel
from combo.system.transcript_alignment import (
    CutRules,
    Token,
    TranscriptAlignment,
    find_segments,
    linear_graph,
    tokens_of,
)
from combo.system.verification import StepMeasure, phone_scores
from combo.training.gmm_stages import train_monophones
from combo.training.trainer import Trainer

if TYPE_CHECKING:
    from lhotse import MonoCut

Item = TypeVar("Item")

NOTHING_FITS = (
    "The transcripts could not be matched to their long recordings. Check that each is that of "
    "its audio. It helps to have a line for each sentence, some minutes of short utterances in "
    "the corpus, or init=CHECKPOINT."
)

_CUT_RULES = CutRules(longest=12.0, pause=0.25)
_FEATURES = FeatureConfig(normalise_by="utterance", voice_seconds=0.0)
_MONOPHONES = MonophoneConfig(iterations=12, realign_every=1, utterances=2**31)

_FLAT_START_SECONDS = 1800.0  # the most speech that the flat start is trained on
_MONOPHONE_SECONDS = 2700.0  # and the monophones
_ENOUGH_SECONDS = 900.0  # this much in short utterances trains the monophones alone


@dataclass(frozen=True)
class Segmenter:
    """The transcripts of some cuts, ready to be found in their audio.

    Attributes:
        tokens: The transcript of each cut, by id.
        vocabulary: It has the tokens as its words.
        inventory: The names of the base phones.
        unspaced: Whether the script has no spaces between words. Tokens are then letters, and what
            stands between spaces is a phrase.
    """

    tokens: dict[str, list[Token]]
    vocabulary: Vocabulary
    inventory: list[str]
    unspaced: bool

    @staticmethod
    def of(
        cuts: Sequence["MonoCut"],
        lexicon: Lexicon,
        spelling: Spelling,
        inventory: list[str] | None = None,
    ) -> "Segmenter":
        """Prepare the transcripts of ``cuts``, spelling out the words that ``lexicon`` lacks.

        Args:
            inventory: The phones of an existing model, if one is to be used. A word with any other
                phone then counts as spoken noise.
        """
        texts = {cut.id: text_of(cut).split() for cut in cuts}
        unspaced = is_spelt(lexicon, spelling) and is_unspaced(list(texts.values()))
        tokens = {cut_id: tokens_of(words, spelling, unspaced) for cut_id, words in texts.items()}
        spoken = {token.text for transcript in tokens.values() for token in transcript}
        lexicon = with_spelt_words(lexicon, sorted(spoken), spelling)
        inventory = inventory or phone_inventory(lexicon)
        phones = set(inventory)
        usable = {
            word: variants
            for word, variants in lexicon.items()
            if word in spoken and all(phones.issuperset(variant.phones) for variant in variants)
        }
        return Segmenter(tokens, Vocabulary.build(usable, inventory, spelling), inventory, unspaced)

    def by_model(
        self, cuts: Sequence["MonoCut"], model: AcousticModel
    ) -> list[TranscriptAlignment]:
        """Return the segments of each cut, as an existing model finds them."""
        return self._locate(cuts, Tracks.of(cuts, model.front_end), phone_scores(model))

    def from_flat_start(
        self,
        cuts: Sequence["MonoCut"],
        short: Sequence["MonoCut"],
        sample_rate: int,
        engine: Engine,
        device: torch.device,
    ) -> list[TranscriptAlignment]:
        """Return the segments of each cut, as found by monophones trained for the purpose.

        Args:
            cuts: The long recordings.
            short: Utterances that need no cutting, and help to learn the phones.

        Raises:
            ComboError: If there are no short utterances, and no segment is found to train on.
        """
        front_end = FrontEnd(_FEATURES, sample_rate).to(device)
        short = _sample(short, _MONOPHONE_SECONDS)
        has_enough = sum(cut.duration for cut in short) >= _ENOUGH_SECONDS
        tracks = Tracks.of([*cuts, *([] if has_enough else short)], front_end)
        utterances = [piece_of(cut, 0, cut.duration, _spaced(self.tokens[cut.id])) for cut in short]
        if not has_enough:
            locations = self._locate(cuts, tracks, self._flat_start_scores(cuts, short, tracks))
            utterances += [
                piece_of(cut, segment.start, segment.end, _spaced(segment.tokens))
                for cut, located in zip(cuts, locations, strict=True)
                for segment in located.segments
            ]
        require(utterances, NOTHING_FITS)
        data = temporary_dataset(_sample(utterances, _MONOPHONE_SECONDS), front_end)
        trainer = Trainer(
            data, front_end, self.vocabulary, self.inventory, engine, TrainingConfig(), seed=0
        )
        model = train_monophones(trainer, _MONOPHONES, HmmConfig())
        return self._locate(cuts, tracks, phone_scores(model))

    def _flat_start_scores(
        self, cuts: Sequence["MonoCut"], short: Sequence["MonoCut"], tracks: Tracks
    ) -> StepMeasure:
        """Train a flat start, and return the function that scores phones by it."""
        chosen = [*short, *_sample(cuts, _FLAT_START_SECONDS, EXCERPT_SECONDS)]
        by_recording = [self._excerpts(cut, tracks) for cut in chosen]
        # The recordings take turns to give an excerpt, so that as many as possible contribute.
        in_turns = (
            excerpt
            for turn in zip_longest(*by_recording)
            for excerpt in turn
            if excerpt is not None
        )
        excerpts = _first(
            in_turns, _FLAT_START_SECONDS, lambda excerpt: STEP_SECONDS * len(excerpt.features)
        )
        model = train_flat_start(excerpts, len(self.inventory))

        def measure(batch: Batch, stride: int) -> list[np.ndarray]:
            return [model.log_likelihoods(features) for features in step_features(batch, stride)]

        return measure

    def _excerpts(self, cut: "MonoCut", tracks: Tracks) -> list[Excerpt]:
        tokens, marked = self.tokens[cut.id], set(getattr(cut, "phrase_ends", ()))
        word_starts = [i for i in range(1, len(tokens)) if tokens[i].word != tokens[i - 1].word]
        phrase_ends = [i for i in word_starts if self.unspaced or tokens[i].word in marked]
        features = tracks.read(cut, step_features).rows
        return excerpts_of(features, linear_graph(tokens, self.vocabulary), phrase_ends)

    def _locate(
        self, cuts: Sequence["MonoCut"], tracks: Tracks, scores: StepMeasure
    ) -> list[TranscriptAlignment]:
        def locate(cut: "MonoCut") -> TranscriptAlignment:
            track = tracks.read(cut, scores)
            return _usable(find_segments(track, self.tokens[cut.id], self.vocabulary, _CUT_RULES))

        return list(distributed_map(locate, cuts, "Locating"))


def _usable(located: TranscriptAlignment) -> TranscriptAlignment:
    """Count the segments that are too long to train on as misfits.

    A note such as ``[music]`` may stand for minutes, which no cut can shorten.
    """
    segments, misfits = [], list(located.misfits)
    for segment in located.segments:
        if segment.end - segment.start <= UNTIMED_SECONDS:
            segments.append(segment)
        else:
            misfits.append(segment)
    return TranscriptAlignment(segments, sorted(misfits, key=lambda misfit: misfit.start))


def _spaced(tokens: Iterable[Token]) -> str:
    return " ".join(token.text for token in tokens)


def _sample(
    cuts: Iterable["MonoCut"], seconds: float, max_per_cut: float = float("inf")
) -> list["MonoCut"]:
    """Return a fixed sample of about ``seconds``, counting at most ``max_per_cut`` of a cut."""
    shuffled = sorted(cuts, key=lambda cut: seeded_rank(cut.id, 0))
    return _first(shuffled, seconds, lambda cut: min(cut.duration, max_per_cut))


def _first(items: Iterable[Item], seconds: float, length: Callable[[Item], float]) -> list[Item]:
    """Return the first items, up to the one with which their lengths reach ``seconds``."""
    chosen = []
    for item in items:
        chosen.append(item)
        seconds -= length(item)
        if seconds <= 0:
            break
    return chosen
