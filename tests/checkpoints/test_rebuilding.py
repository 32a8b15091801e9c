"""New words, models and grammars, for every kind of system. tests/test_an4.py has real speech."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
import soundfile

import combo
from combo.common.storage import fingerprint
from combo.graphs import grammar as pruning
from combo.graphs.compiler import GraphCompiler
from combo.graphs.fsa import FINAL, pack_arcs
from combo.graphs.grammar import Grammar, ngrams_of
from combo.graphs.vocabulary import NO_WORD, Vocabulary
from combo.language.lexicon import grapheme_lexicon
from combo.language.ngram_estimation import ngram_probability
from combo.language.spelling import Spelling
from combo.language.subwords import Granularity, estimate_unit_ngram, joined_words, learn_subwords
from combo.search.lattice import Lattice
from combo.search.rescoring import rescore
from combo.system.rescoring import WordLm
from combo.system.system import single_systems
from tests import tiny
from tests.checkpoints.test_formats import DATA, SAMPLES, WORDS, chirps
from tests.language.test_mixing import model_of
from tests.test_docs import DOCS, run_page

ARPA = "\\data\\\nngram 1=3\n\\1-grams:\n-0.5 </s>\n-0.3 BAB\n-0.7 baba\n\\end\\\n"


@pytest.fixture
def rebuild(tmp_path):
    """From the contents of files, and by way of a checkpoint."""

    def rebuilt(system, **texts):
        for name, text in texts.items():
            (tmp_path / name).write_text(text)
        combo.rebuild_graph(system, **{n: tmp_path / n for n in texts}).save(tmp_path / "new")
        return combo.load(tmp_path / "new")

    return rebuilt


@pytest.fixture
def audio(tmp_path):
    soundfile.write(tmp_path / "chirps.wav", chirps(), 8000)
    return tmp_path / "chirps.wav"


@pytest.fixture
def single():
    return combo.load(DATA / "single")


def ngrams(system, grammar=None):
    return ngrams_of(grammar or system.grammar, system.vocabulary.words)


def in_graph(system):
    return {system.vocabulary.words[label] for label in system.graph.words if label != NO_WORD}


def graph_costs(system, longest):
    """Return the cost of each sentence, by the LM's part of its best path."""
    graph, words = system.graph, ["", *system.vocabulary.words[1:]]
    targets = [None if arc[2] == FINAL else arc[1] for arc in graph.arcs.tolist()]
    texts, costs = [words[label] for label in graph.words], -graph.lm_scores.astype(float)
    arcs = zip(graph.sources.tolist(), targets, texts, costs.tolist(), strict=True)
    return tiny.accepted([arc for arc in arcs if arc[0] != arc[1] or arc[2]], longest)


@pytest.mark.parametrize("name", WORDS)
def test_every_part_of_an_old_checkpoint_gains_a_word(rebuild, audio, name):
    old = combo.load(DATA / name)
    before = fingerprint(old)
    new = rebuild(old, lexicon="ba\n")
    assert type(new) is type(old)
    assert fingerprint(old) == before
    assert new.vocabulary.whole_words == ["a", "ab", "ba", "bab", "eh"]
    for system in single_systems(new):
        assert "ba" in in_graph(system)
        for grammar in (system.grammar, system.weak_lm, system.rescoring_lm):
            assert ngram_probability(ngrams(system, grammar), ("a", "ba")) > 0.01
    assert new.transcribe(audio).words


@pytest.mark.parametrize("name", WORDS)
def test_every_kind_of_system_recognises_only_its_grammar(rebuild, audio, name):
    new = rebuild(combo.load(DATA / name), grammar="ba eh\n")
    assert new.transcribe(audio).text == "ba eh"


@pytest.mark.parametrize("name", ["single", "rover"])
def test_words_that_it_has_already_leave_an_old_checkpoint_as_it_was(rebuild, audio, name):
    old = combo.load(DATA / name)
    new = rebuild(old, lexicon="ab\n")
    for before, after in zip(single_systems(old), single_systems(new), strict=True):
        assert graph_costs(after, 2) == pytest.approx(graph_costs(before, 2), abs=2e-3)
    assert new.transcribe(audio).text == WORDS[name]


def test_old_words_keep_their_trained_pauses(rebuild):
    old = combo.load(DATA / "union")
    new = rebuild(old, lexicon="aa\n").vocabulary
    assert np.array_equal(np.delete(new.pauses, new.numbers["aa"]), old.vocabulary.pauses)


def test_a_text_adds_its_words_and_ngrams_to_the_old_ones(rebuild, single):
    new = rebuild(single, text="Bab, ba!\n" * 600)
    assert in_graph(new) == {*tiny.LEXICON, "ba"}
    for model in (ngrams(new), ngrams(new, new.rescoring_lm)):
        assert ngram_probability(model, ("<s>", "bab", "ba")) == pytest.approx(0.5, abs=0.01)


def test_an_arpa_file_replaces_both_models_and_brings_its_words(rebuild, single):
    new = rebuild(single, lm=ARPA)
    assert in_graph(new) == {"bab", "baba"}
    assert graph_costs(new, 2)["bab baba"] == pytest.approx(1.5 * np.log(10), abs=1e-3)
    assert ngram_probability(ngrams(new, new.rescoring_lm), ("baba",)) == pytest.approx(10**-0.7)


def test_a_new_word_that_the_arpa_file_lacks_can_be_recognised_too(rebuild, single):
    assert in_graph(rebuild(single, lm=ARPA, lexicon="zed z\na x\n")) == {"bab", "baba", "zed"}


def test_the_graph_of_a_grammar_has_its_sentences_and_costs(rebuild, single, random):
    for _ in range(4):
        arcs, text = tiny.random_fsa(random)
        of_graph = graph_costs(rebuild(single, grammar=text), 2)
        assert of_graph == pytest.approx(tiny.accepted(arcs, 2), abs=1e-3)


def test_rescoring_with_a_grammar_keeps_the_paths_that_it_accepts(rebuild, single, random):
    ends = list(itertools.product(range(3), [NO_WORD, 2, 3, 4, 5]))
    rows = np.array([(state, state + 1, label) for state, label in ends] + [(3, 4, FINAL)])
    zeros = np.zeros(len(rows), np.float32)
    lattice = Lattice(pack_arcs(*rows.T, zeros), rows[:, 0], rows[:, 1], zeros, zeros)
    for _ in range(5):
        arcs, text = tiny.random_fsa(random)
        new, costs = rebuild(single, grammar=text), {}
        rescored = rescore(lattice, new.rescoring_lm)
        for path in tiny.paths(rescored):
            words = " ".join(new.reader.texts(rescored.labels[path]))
            costs[words] = min(costs.get(words, np.inf), -rescored.scores[path].sum())
        assert costs == pytest.approx(tiny.accepted(arcs, 3), abs=1e-4)


def test_a_grammar_stays_closed_when_the_lexicon_grows(rebuild, single, caplog):
    new = rebuild(rebuild(single, grammar="bab eh\n"), lexicon="aa\neh z\n")
    assert graph_costs(new, 3).keys() == {"bab eh"}
    assert "that the grammar lacks, and that cannot be recognised (1): aa" in caplog.text


def test_a_text_opens_a_grammar_again(rebuild, single, caplog):
    assert in_graph(rebuild(rebuild(single, grammar="bab\n"), text="ba\n")) == {*tiny.LEXICON, "ba"}
    assert "only a unigram of the words is kept" in caplog.text


def test_a_model_that_cannot_be_recovered_gives_way_to_the_unigram(rebuild, single, caplog):
    hmm = single.model.hmm
    single.model.hmm = replace(hmm, config=replace(hmm.config, silence_probability=0.0))
    assert len(ngrams(rebuild(single, lexicon="ba\n")).ngrams) == 1
    assert "cannot be read from this older checkpoint's graph" in caplog.text


def with_subwords(system, unspaced=False):
    text, spelling, hmm = ["xy zx", "xyz yy xy", "zzy xy"], Spelling(), system.model.hmm
    sentences = [line.split() for line in text]
    lexicon = grapheme_lexicon(" ".join(text).split(), spelling)
    subwords = learn_subwords(sentences, lexicon, Granularity(0, 3), spelling, unspaced)
    units = Vocabulary.build(lexicon, hmm.inventory, spelling).with_subwords(
        subwords, hmm.inventory
    )
    grammar = Grammar.build(estimate_unit_ngram(sentences, lexicon, subwords, 3), units)
    graph = GraphCompiler(units, hmm, system.model.tree).decoding_graph(grammar)
    weak_lm = grammar.weak_unigram(list(map(units.encode, sentences)))
    word_lm = WordLm.build(model_of(text, 2), spelling)
    parts = (system.config, system.weights, word_lm, grammar)
    return combo.System(system.model, units, graph, weak_lm, *parts)


def test_a_model_of_letters_stays_with_new_words_and_goes_with_the_lm(rebuild, audio):
    old = combo.load(SAMPLES / "format-4" / "letters")
    new = rebuild(old, lexicon="baba\n")
    assert fingerprint(new.letter_lm) == fingerprint(old.letter_lm)
    assert new.transcribe(audio).words
    assert rebuild(old, lm=ARPA).letter_lm is None


def spelt_costs(system, longest):
    costs = {}
    for units, cost in graph_costs(system, longest).items():
        words = " ".join(joined_words(units.split()))
        costs[words] = min(cost, costs.get(words, np.inf))
    return costs


@pytest.mark.parametrize("given", ["lexicon", "text"])
def test_an_open_vocabulary_favours_a_new_word_and_stays_open(rebuild, single, audio, given):
    old = with_subwords(single)
    new = rebuild(old, **{given: "yx\n"})
    before, after = spelt_costs(old, 2), spelt_costs(new, 2)
    assert after["yx"] < before["yx"] - 1
    assert after.keys() >= before.keys()
    assert "yx" in new.rescoring_lm.words
    assert new.transcribe(audio).words


def test_in_a_script_without_spaces_a_new_word_may_stand_inside_a_phrase(rebuild, single):
    new = rebuild(with_subwords(single, unspaced=True), lexicon="yxzy\n")
    assert {"yxzy", "xyxzy", "yxzyx"} <= spelt_costs(new, 2).keys()


@pytest.mark.parametrize("given", [{"grammar": "yx\n"}, {"lm": ARPA.replace("baba", "yx")}])
def test_a_model_of_whole_words_closes_an_open_vocabulary(rebuild, single, audio, given):
    new = rebuild(with_subwords(single), **given)
    assert new.vocabulary.subwords is None
    assert set(new.transcribe(audio).text.split()) == in_graph(new) == {"yx"}


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ({}, "nothing to change"),
        ({"text": "a", "lm": ARPA}, "only one of text, lm and grammar"),
        ({"text": "...\n"}, "text: the text holds no words"),
        ({"text": "\nжук\n"}, "text:2: no word of the text can be pronounced"),
        ({"text": ARPA}, "text:1: this is an ARPA file"),
        ({"lm": "a ab\n"}, "lm: there is no .data. line"),
        ({"lm": ARPA.replace("-0.3", "x")}, "lm:5: expected a log probability"),
        ({"lm": ARPA.replace("BAB", "ж").replace("baba", "у")}, "lm: no word .* letter ж"),
        ({"lexicon": "a Q\n", "grammar": "0 1 a\n"}, "(?s)lexicon:1.*grammar:1"),
    ],
)
def test_unusable_input_is_refused(rebuild, single, texts, message):
    with pytest.raises(combo.ComboError, match=message):
        rebuild(single, **texts)


def test_the_manual_adds_words_and_its_grammar_is_read(rebuild, single, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "names.txt").write_text("baba\n")
    run_page("new-words.md", {"checkpoint": DATA / "single"})
    assert "baba" in in_graph(combo.load("with-names"))
    assert (tmp_path / "guesses.txt").read_text() == "baba\ty x y x\n"

    grammar = re.search(r"0 1 call[^`]*", (DOCS / "new-words.md").read_text())[0]
    new = rebuild(single, grammar=grammar, lexicon="call x\nanna y\nbob z\nand x y\nplease z z\n")
    assert graph_costs(new, 4)["call anna and bob"] == pytest.approx(1.7, abs=1e-3)


def test_a_model_too_large_for_a_graph_is_pruned_for_it_and_rescores_whole(
    rebuild, single, random, monkeypatch
):
    model = tiny.ngram_model(3, random, density=0.8)
    counts = [f"ngram {n}={len(table)}" for n, table in enumerate(model.ngrams, 1)]
    lines = ["\\data\\", *counts]
    for order, table in enumerate(model.ngrams, 1):
        lines += [f"\\{order}-grams:", *(f"{p} {' '.join(k)} {b}" for k, (p, b) in table.items())]
    monkeypatch.setattr(pruning, "MOST_NGRAMS", 20)
    system = rebuild(single, lm="\n".join([*lines, "\\end\\"]))
    assert 10 < sum(map(len, ngrams(system).ngrams)) <= 20
    whole = ngrams(system, system.rescoring_lm)
    for words in itertools.product(tiny.LEXICON, repeat=3):
        assert tiny.lm_score(whole, words) == pytest.approx(tiny.lm_score(model, words), abs=1e-4)
