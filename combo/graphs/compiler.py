"""Training and decoding graphs, by one route: words, phones, context, HMM states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from combo.graphs.acceptor import Acceptor, minimise, remove_epsilons, separate
from combo.graphs.context import add_context
from combo.graphs.expansion import expand_hmms
from combo.graphs.grammar import Grammar, transcript_acceptor
from combo.graphs.graph import Graph, pack_arcs
from combo.graphs.hmm import Hmm
from combo.graphs.phone_lm import bigram_acceptor, weigh_phones
from combo.graphs.pronunciation import allow_silence, allow_silence_by_word, pad_end, spell_out
from combo.graphs.tree import Tree
from combo.graphs.vocabulary import Vocabulary
from combo.graphs.word_boundaries import in_whole_words


@dataclass(frozen=True)
class GraphCompiler:
    vocabulary: Vocabulary
    hmm: Hmm
    tree: Tree

    def training_graphs(
        self, transcripts: Sequence[Sequence[str]], phone_lm: np.ndarray | None = None
    ) -> list[Graph]:
        """A graph of each transcript's pronunciations, all compiled in one go.

        With a ``phone_lm``, a path scores as it does in the :meth:`phone_graph` of that LM.
        """
        words = transcript_acceptor([self.vocabulary.encode(words) for words in transcripts])
        phones = add_context(self._phones(words), self._context)
        if phone_lm is not None:
            weigh_phones(phones, phone_lm)
        return _graphs(expand_hmms(phones.acceptor, phones.windows, self.hmm, self.tree))

    def phone_graph(self, phone_lm: np.ndarray) -> Graph:
        """The graph of all the phone sequences that a phone bigram allows."""
        return self._minimal(pad_end(bigram_acceptor(phone_lm), self._context))

    def decoding_graph(self, grammar: Grammar) -> Graph:
        """The static graph of an n-gram model. As in Kaldi, a path may always back off."""
        return self._minimal(self._phones(in_whole_words(grammar.acceptor(), self.vocabulary)))

    def _minimal(self, acceptor: Acceptor) -> Graph:
        phones = add_context(minimise(acceptor), self._context)
        states = expand_hmms(phones.acceptor, phones.windows, self.hmm, self.tree)
        return _graphs(minimise(states, apart=phones.origins))[0]

    @property
    def _context(self) -> int:
        # Monophones look ahead too: backing off before a word's last phone lets all the words
        # that end alike share the arcs into the next word.
        return max(1, self.tree.context)

    def _phones(self, words: Acceptor) -> Acceptor:
        phones = spell_out(words, self.vocabulary)
        usual = self.hmm.config.silence_probability
        if (pauses := self.vocabulary.pause_probabilities(usual)) is None:
            phones = allow_silence(phones, words.num_states, usual)
        else:
            phones = allow_silence_by_word(phones, words.num_states, pauses)
        return pad_end(phones, self._context)


def _graphs(acceptor: Acceptor) -> list[Graph]:
    return [
        Graph(
            pack_arcs(arcs["source"], arcs["target"], arcs["label"], arcs["score"]),
            np.ascontiguousarray(arcs["word"]),
            np.ascontiguousarray(arcs["transition"]),
            arcs["score"] - arcs["other"],
        )
        for arcs in separate(remove_epsilons(acceptor))
    ]
