import re
from dataclasses import replace

import pytest

from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import SILENCE
from combo.language.subwords import JOINER
from tests import tiny


def sentences(random, unspaced):
    """What the paths of four frames spell. A dash is a joiner, and a full stop is a pause."""
    vocabulary = tiny.open_vocabulary(unspaced)
    compiler = replace(tiny.compiler(random), vocabulary=vocabulary)
    units = ("a", *(name for name in vocabulary.subwords.scores if name.strip(JOINER) == "x"))
    graph = compiler.decoding_graph(Grammar.build(tiny.ngram_model(2, random, units), vocabulary))
    hmm, found = compiler.hmm, set()
    pauses = hmm.begins_phone & (hmm.transitions.phone == SILENCE)
    for path in tiny.paths(graph, 4):
        arcs = zip(graph.words[path[:-1]], graph.transitions[path[:-1]], strict=True)
        parts = [vocabulary.words[word] if word else "." * int(pauses[t]) for word, t in arcs]
        found.add(" ".join(filter(None, parts)).replace(JOINER, "-"))
    return found


@pytest.mark.parametrize("unspaced", [False, True])
def test_pieces_add_up_to_words_and_pauses_fall_between_those(random, unspaced):
    found, gap = sentences(random, unspaced), r"( \.)?" * unspaced
    word = rf"(a|\.|x-{gap}( -x-{gap})* -x)"
    assert all(re.fullmatch(rf"{word}( {word})*", sentence) for sentence in found)
    assert {"x- -x- -x- -x", "x- -x . a", "a x- -x"} <= found
    assert ("x- . -x" in found) == unspaced
