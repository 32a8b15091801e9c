"""Whisper as a recogniser, which joins a fusion by its N-best lists and by scoring others' words.

It has no graph and no lattices. Its text is spelt as a corpus spells: it loses its punctuation,
takes the corpus's capitals, and has no digits unless the corpus's words have some.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise, product
from numbers import Integral
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import torch
from torch import Tensor

from combo.audio.samples import read_audio
from combo.common.device import evaluating, upload
from combo.common.errors import ComboError, abridge, require
from combo.common.parallel import distributed_map
from combo.common.storable import storable
from combo.features.encoder_families import SAMPLE_RATE, transformers
from combo.graphs.vocabulary import Vocabulary
from combo.language.spelling import Role, is_marker
from combo.language.words import Speller
from combo.scoring.hypotheses import Hypothesis, Word, shift_words, without_overlaps
from combo.system.lattice_reader import ScoredSentence
from combo.system.recogniser import Recogniser
from combo.system.recordings import divide
from combo.system.transcribed import listed_cuts
from combo.system.whisper_network import WhisperNetwork, WhisperTokens, read_whisper
from combo.system.whisper_search import Transcript, Window, beam_search, force

if TYPE_CHECKING:
    from lhotse.cut import Cut

_MIN_BEAM = 5
_PAUSE_SAMPLES = 4000  # Audio that is too long for a window is cut where so many are quietest.
_USUAL_SHARE = 0.005  # A corpus writes a digit or a mark if more of its words than this have one.
_NUMERAL = re.compile(r"[\d$£€%]")
_UNDECODED = "\ufffd"  # This stands for a part of a character's bytes.


@storable
class WhisperRecogniser(Recogniser):
    """A Whisper model, whose words are spelt as those of ``vocabulary`` are.

    ``combo.from_pretrained`` makes one. It transcribes and saves like any recogniser, and has
    :meth:`nbest_lists` and :meth:`score_texts` besides. It cannot align, be tuned or give lattices.

    Args:
        language: The code of the language that it is told it hears. With None, it decides that for
            each window of audio.
    """

    def __init__(
        self,
        network: WhisperNetwork,
        tokens: WhisperTokens,
        vocabulary: Vocabulary,
        language: str | None = None,
    ) -> None:
        super().__init__()
        self.network, self.tokens, self.vocabulary = network, tokens, vocabulary
        known = list(tokens.languages) if tokens.is_multilingual else ["en"]
        require(
            language is None or language in known,
            f"{network.encoder.source} has no language {language}. Give the nearest that it has, "
            f"or none for it to choose: {', '.join(sorted(known))}.",
        )
        require(
            len(tokens.numbers) <= network.settings["vocab_size"],
            f"{network.encoder.source} has more tokens than its decoder can write.",
        )
        self.language = language
        self._speller = Speller(vocabulary.whole_words, vocabulary.spelling)
        self._known = set(vocabulary.whole_words)
        fewest = _USUAL_SHARE * len(self._known)
        inner = Counter(character for word in self._known for character in set(word[1:-1]))
        self._kept_marks = {mark for mark, count in inner.items() if count > fewest} | set("'’")
        self._has_digits = sum(any(map(str.isdigit, word)) for word in self._known) > fewest
        self._in_capitals = 2 * sum(word.isupper() for word in self._known) > len(self._known)

    @staticmethod
    def pretrained(
        source: str, vocabulary: Vocabulary, language: str | None
    ) -> "WhisperRecogniser":
        """Read a model from a folder or the Hugging Face Hub.

        Args:
            language: A code or an English name. By default it is that which the model was
                fine-tuned for, or else the corpus's if Whisper has it.
        """
        network, tokens, own_language = read_whisper(source)
        if language := language or own_language:
            codes = transformers().models.whisper.tokenization_whisper.TO_LANGUAGE_CODE
            language = str(language).lower().strip("<|>")
            language = codes.get(language, language)
        elif tokens.is_multilingual and vocabulary.spelling.language in tokens.languages:
            language = vocabulary.spelling.language
        return WhisperRecogniser(network, tokens, vocabulary, language or None)

    @property
    def sample_rate(self) -> int:
        """Return the rate in hertz to which all audio is resampled."""
        return SAMPLE_RATE

    @property
    def longest_seconds(self) -> float:
        """Return the length of the window that Whisper hears at once, which is 30 seconds."""
        return self.network.window_samples / SAMPLE_RATE

    def nbest_lists(self, cuts: Iterable["Cut"], nbest: int = 5) -> dict[str, list[ScoredSentence]]:
        """Return the likeliest sentences of each cut, by id. No two have the same words.

        Args:
            cuts: lhotse cuts of any length. Any transcripts are ignored.
            nbest: The most sentences of a list.

        Returns:
            Lists with the best sentence first. Each has timed ``words`` with confidences, and a
            ``score``: its log probability, as if it had as many tokens as the best. A cut with
            no speech has one sentence, of no words.
        """
        require(isinstance(nbest, Integral) and nbest >= 1, "nbest must be at least 1.")
        divided = divide(listed_cuts(cuts))
        lists = self._lists([piece for cut in divided for piece in cut.pieces], nbest)
        return {
            cut.whole.id: _joined(
                [(start, lists[name]) for name, start in cut.starts.items()], nbest
            )
            for cut in divided
        }

    def score_texts(
        self, cuts: Iterable["Cut"], texts: Mapping[str, Sequence[str]]
    ) -> dict[str, list[float]]:
        """Return the log probability of each of some texts, given the audio of its cut.

        Capitals and punctuation make no difference, so any recognisers' sentences can be compared.
        These scores are not on the scale of those of :meth:`nbest_lists`.

        Args:
            cuts: lhotse cuts of at most :attr:`longest_seconds`.
            texts: For each cut's id, a list of sentences.

        Returns:
            For each cut's id, a score for each sentence. One with more tokens than Whisper can
            write gets minus infinity.

        Raises:
            ComboError: A cut is too long, or has no list of texts.
        """
        cuts = listed_cuts(cuts)
        lacking = [
            cut.id
            for cut in cuts
            if not isinstance(texts, Mapping) or not isinstance(texts.get(cut.id), list | tuple)
        ]
        require(not lacking, f"texts must have a list of sentences for {abridge(lacking)}.")
        long = [cut.id for cut in cuts if cut.duration > self.longest_seconds]
        require(
            not long, f"Whisper scores at most {self.longest_seconds:g} s at once: {abridge(long)}."
        )

        @torch.no_grad()
        def score_cut(cut: "Cut") -> list[float]:
            samples = read_audio(cut, SAMPLE_RATE)[: self.network.window_samples]
            window = self._window(samples)
            scores = {text: self._score(window, text) for text in set(texts[cut.id])}
            return [scores[text] for text in texts[cut.id]]

        with evaluating(self):
            scores = list(distributed_map(score_cut, cuts, "Rescoring"))
        return dict(zip((cut.id for cut in cuts), scores, strict=True))

    def within_grammar(
        self, hypotheses: Mapping[str, Hypothesis], cuts: Iterable["Cut"]
    ) -> dict[str, Hypothesis]:
        """Return the hypotheses as they are, since Whisper has no grammar."""
        return dict(hypotheses)

    def _transcribe(
        self, cuts: Sequence["Cut"], nbest: int, supervision: Mapping[str, str] | None
    ) -> dict[str, Hypothesis]:
        require(supervision is None, "Whisper does not adapt to speakers, so takes no supervision.")
        return {
            name: Hypothesis(tuple(best.words), tuple(_text(other.words) for other in others))
            for name, (best, *others) in self._lists(cuts, nbest).items()
        }

    def _unsupported(self, *_: object, **__: object) -> NoReturn:
        raise ComboError(
            "Whisper has no graph, lattices or scores of frames, so it cannot align, be tuned or "
            "be trained here. It transcribes, and has nbest_lists and score_texts."
        )

    _align = _tune = _frame_scores = _posteriors = _word_lattices = batches = _unsupported

    def _lists(self, cuts: Sequence["Cut"], nbest: int) -> dict[str, list[ScoredSentence]]:
        """Return the N-best list of each cut, whose audio is cut into windows if need be."""

        @torch.no_grad()
        def list_of(cut: "Cut") -> list[ScoredSentence]:
            samples = read_audio(cut, SAMPLE_RATE)
            edges = _window_edges(samples, self.network.window_samples)
            lists = [
                (first / SAMPLE_RATE, self._sentences(samples[first:end], nbest))
                for first, end in pairwise(edges)
            ]
            return _joined(lists, nbest)

        with evaluating(self):
            lists = list(distributed_map(list_of, cuts, "Decoding"))
        return dict(zip((cut.id for cut in cuts), lists, strict=True))

    def _window(self, samples: np.ndarray) -> Window:
        """Encode the samples of one window, and find their language if none was given."""
        network, tokens, language = self.network, self.tokens, self.language
        audio = network.listen(torch.from_numpy(samples))
        if language is None and tokens.is_multilingual:
            first = upload(np.array([[tokens.numbers["<|startoftranscript|>"]]]), network.device)
            logits = network.logits(network(first, audio).states[0, 0]).tolist()
            language = max(tokens.languages, key=lambda code: logits[tokens.languages[code]])
        frames = math.ceil(len(samples) / SAMPLE_RATE / network.encoder.shift_seconds)
        return Window(audio, max(frames, 1), tokens.opening(language or "en"), tokens.end)

    def _sentences(self, samples: np.ndarray, nbest: int) -> list[ScoredSentence]:
        """Return the N-best list of one window."""
        window, barred = self._window(samples), upload(self._barred, self.network.device)
        found = beam_search(self.network, window, barred, max(nbest, _MIN_BEAM), self._wording)
        distinct: dict[tuple[str, ...], Transcript] = {}
        for transcript in found:
            words = self._words(self.tokens.decode(transcript.tokens))
            distinct.setdefault(tuple(words), transcript)
        return [
            ScoredSentence(
                self._timed_words(window, transcript.tokens, barred, len(samples) / SAMPLE_RATE),
                transcript.mean_score * (len(found[0].tokens) + 1),
            )
            for transcript in list(distinct.values())[:nbest]
        ]

    def _timed_words(
        self, window: Window, tokens: list[int], barred: Tensor, seconds: float
    ) -> list[Word]:
        """Return the words of a transcript. A confidence is the probability of a word's tokens."""
        forced = force(self.network, window, tokens, barred, aligning=True)
        times = (forced.starts * self.network.encoder.shift_seconds).clip(max=seconds).tolist()
        texts = [self._texts[token] for token in tokens]
        firsts = [index for index, text in enumerate(texts) if not index or text[:1].isspace()]
        words: list[Word] = []
        for first, end in pairwise([*firsts, len(tokens)]):
            # Punctuation says nothing of the word, and its time is that of the pause beside it.
            sounded = [index for index in range(first, end) if self._is_sounded(texts[index])]
            if sounded:
                spelt = self._words(self.tokens.decode(tokens[first:end]))
                confidence = math.exp(forced.scores[sounded].sum())
                words += _spread(spelt, times[sounded[0]], times[sounded[-1] + 1], confidence)
        return list(without_overlaps(words))

    def _score(self, window: Window, text: str) -> float:
        """Return the log probability of a text's words, given that there is no punctuation."""
        words = map(self.vocabulary.spelling.fold, self._words(text))
        tokens = self.tokens.encode("".join(f" {word}" for word in words))
        if len(window.opening) + len(tokens) > self.network.max_tokens:
            return -math.inf
        barred = self._unpunctuated.copy()
        barred[tokens] = 0
        barred_here = upload(barred, self.network.device)
        return float(force(self.network, window, tokens, barred_here, aligning=False).scores.sum())

    def _words(self, text: str) -> list[str]:
        """Return the words of Whisper's text, spelt as the corpus spells them.

        A word that the corpus lacks is parted at any mark that is unusual inside its words, such as
        a hyphen, and takes their case.
        """
        spelling, words = self.vocabulary.spelling, []
        for word in self._speller.words(text.replace(_UNDECODED, "")):
            if word in self._known:
                words.append(word)
            elif not is_marker(word):
                marks = {mark for mark in word if spelling.role(mark) is Role.INNER}
                spaces = dict.fromkeys(map(ord, marks - self._kept_marks), " ")
                words += map(self._in_case, self._speller.words(word.translate(spaces)))
        return words

    def _in_case(self, word: str) -> str:
        spelling = self.vocabulary.spelling
        if word in self._known or spelling.case == "keep":
            return word
        folded = spelling.fold(word)
        is_same_word = spelling.fold(folded.upper()) == folded  # It is not if ß becomes SS.
        return folded.upper() if self._in_capitals and is_same_word else folded

    def _wording(self, tokens: list[int]) -> str:
        """Return the text of some tokens, without what :meth:`_words` would take from it."""
        text = self.tokens.decode(tokens)
        if text.endswith(_UNDECODED):  # The last character is yet to be told from others.
            return str(tokens)
        return " ".join(self._words(text))

    def _is_sounded(self, text: str) -> bool:
        return any(self.vocabulary.spelling.role(letter) is Role.SOUNDED for letter in text)

    @cached_property
    def _barred(self) -> np.ndarray:
        """Return minus infinity for each token that is never written, and zero for the others.

        Where the corpus does not write digits, those of numbers are barred, so Whisper spells
        numbers out.
        """
        tokens = self.tokens
        barred = np.zeros(self.network.settings["vocab_size"], np.float32)
        barred[tokens.end + 1 :] = -np.inf
        barred[[token for token in tokens.suppressed if token in range(tokens.end)]] = -np.inf
        if not self._has_digits:
            numerals = [token for token, text in enumerate(self._texts) if _NUMERAL.search(text)]
            barred[numerals] = -np.inf
        return barred

    @cached_property
    def _unpunctuated(self) -> np.ndarray:
        """Return :attr:`_barred`, with the tokens that are only punctuation barred too."""
        barred = self._barred.copy()
        marks = [token for token, text in enumerate(self._texts) if not self._is_sounded(text)]
        barred[marks] = -np.inf
        return barred

    @cached_property
    def _texts(self) -> list[str]:
        """Return the text of each token of text."""
        return [self.tokens.decode([token]) for token in range(self.tokens.end)]


def _text(words: Sequence[Word]) -> str:
    return " ".join(word.text for word in words)


def _spread(texts: Sequence[str], start: float, end: float, confidence: float) -> Iterator[Word]:
    """Yield words that share a span of seconds, in proportion to their lengths."""
    edges = np.cumsum([0, *map(len, texts)])
    times = (start + (end - start) * edges / max(edges[-1], 1)).tolist()
    for text, span in zip(texts, pairwise(times), strict=True):
        yield Word(text, *span, confidence)


def _window_edges(samples: np.ndarray, longest: int) -> list[int]:
    """Return where to cut audio into windows, each at the quietest place in its second half."""
    edges, pause = [0], min(_PAUSE_SAMPLES, longest // 8)
    while len(samples) - edges[-1] > longest:
        first = edges[-1] + longest // 2
        end = min(edges[-1] + longest, len(samples) - longest // 8)  # The last is not too short.
        energies = np.cumsum(np.square(samples[first:end], dtype=np.float64))
        edges.append(first + int((energies[pause:] - energies[:-pause]).argmin()) + pause // 2)
    return [*edges, len(samples)]


def _joined(
    parts: Iterable[tuple[float, Sequence[ScoredSentence]]], nbest: int
) -> list[ScoredSentence]:
    """Return the best sentences of some audio, from the start in seconds and list of each part."""
    joined = [ScoredSentence([], 0.0)]
    for start, sentences in parts:
        pairs = sorted(product(joined, sentences), key=lambda pair: -pair[0].score - pair[1].score)
        distinct: dict[str, ScoredSentence] = {}
        for before, after in pairs[:nbest]:
            words = [*before.words, *shift_words(after.words, start)]
            distinct.setdefault(_text(words), ScoredSentence(words, before.score + after.score))
        joined = list(distinct.values())
    return joined
