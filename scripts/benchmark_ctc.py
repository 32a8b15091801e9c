"""A CTC model through combo's graph, and through torchaudio's beam decoder with the same LM.

    python scripts/benchmark_ctc.py MODEL CACHE MINUTES name=an4 root=FOLDER

The last arguments are the keys of ``combo.load_corpus``. It needs flashlight-text, on which
torchaudio's decoder runs. The network's outputs for about MINUTES each of dev and test are kept in
the folder CACHE, and only the way from those to the words is timed, in CPU seconds on one thread.

Each decoder tunes its weights on dev with wide beams, and then takes the quickest of its beams that
has its fewest errors there. combo is also timed as ``transcribe`` runs it, with its usual beams and
a lattice of each utterance.
"""

import math
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, astuple, replace
from functools import partial
from itertools import groupby, product
from pathlib import Path
from typing import Any, NamedTuple

import torch
from flashlight.lib.text.decoder import CriterionType, LexiconDecoderOptions
from flashlight.lib.text.decoder.kenlm import KenLM
from flashlight.lib.text.dictionary import Dictionary, create_word_dict, load_words
from torchaudio.models.decoder import CTCDecoder

from combo.common.parallel import one_thread
from combo.config.corpus import corpus_config
from combo.config.decoding import Pruning
from combo.config.training import TuningConfig
from combo.corpus.loading import Corpus, load_corpus
from combo.features.ctc import CtcModel, read_ctc_model
from combo.features.dataset import Archive, Dataset
from combo.features.extraction import extract
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.language.ngram import END, START, UNKNOWN, NgramModel
from combo.search.engine import search_with_retry
from combo.search.lattice import Lattice, Weights
from combo.system.ctc import ctc_system
from combo.system.decoder import Decoder
from combo.system.system import System
from combo.system.tuning import Target, search_grid, search_scales

BEAMS = (5, 10, 15, 20, 30)  # in nats of the network's posteriors
ACTIVE = (3, 5, 10, 20, 50, 100)  # the most states, or hypotheses, that go on at each step
LM_WEIGHTS = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0)  # torchaudio's, on scores in log10
WORD_SCORES = (-4, -2, -1, 0, 1, 2, 4, 8)
SILENCE_SCORES = (-1, 0, 1)
UNKNOWN_SCORES = (-math.inf, -10)
REPEATS = 5  # A time is the least of so many.

Words = Mapping[str, Sequence[str]]  # by utterance id
Decode = Callable[[Dataset], Words]
Tuned = tuple[Decode, dict[str, Any]]  # a decoder, and the settings that it has chosen


class Split(NamedTuple):
    """Some utterances, the network's outputs for them, and their transcripts."""

    data: Dataset
    target: Target


def cached(ctc: CtcModel, system: System, cuts: list[Any], folder: Path) -> Dataset:
    """Return a dataset of the network's outputs, which are computed unless the folder has them."""
    if not folder.exists():
        folder.mkdir(parents=True)
        extract(folder, cuts, system.model.front_end, ctc.posteriors)
    return Dataset.of(cuts, {ctc.posteriors.name: Archive.open(folder)}, torch.device("cpu"))


def target_of(data: Dataset, corpus: Corpus) -> Target:
    return Target({one.id: one.words for one in data.utterances}, "wer", corpus.spelling)


def measure(decode: Decode, data: Dataset, target: Target, repeats: int = 1) -> tuple[float, float]:
    """Return the word error rate in percent, and the CPU seconds of decoding."""
    seconds = []
    for _ in range(repeats):
        start, words = time.process_time(), decode(data)
        seconds.append(time.process_time() - start)
    errors = sum(target.errors(name, words[name]) for name in words)
    return target.percentage(errors), min(seconds)


def best_of(
    decoder_with: Callable[..., Decode],
    settings: dict[str, float],
    axes: Mapping[str, Iterable[float]],
    dev: Dataset,
    target: Target,
) -> dict[str, float]:
    """Return the settings at the quickest of a grid's points that have the fewest errors."""
    grid = [settings | dict(zip(axes, point, strict=True)) for point in product(*axes.values())]
    return min(grid, key=lambda point: measure(decoder_with(**point), dev, target))


def with_lattices(system: System, dev: Dataset, target: Target) -> Tuned:
    """Tune the system, and return what ``transcribe`` does, with its own beams and confidences."""

    def lattices(data: Dataset, pruning: Pruning) -> dict[str, Lattice]:
        config = replace(system.config, pruning=pruning)
        decoder = Decoder(system.model, system.vocabulary, system.graph, config, system.engine())
        return decoder.lattices(data)

    def search(pruning: Pruning) -> tuple[Weights, float]:
        return search_grid(system.reader, lattices(dev, pruning), target, TuningConfig())

    def decode(data: Dataset) -> Words:
        hypotheses = system.read(lattices(data, pruning))
        return {name: hypothesis.text.split() for name, hypothesis in hypotheses.items()}

    pruning, system.weights, _ = search_scales(search, system.config.pruning, TuningConfig())
    return decode, asdict(system.weights)


def best_path_alone(system: System, dev: Dataset, target: Target) -> Tuned:
    """Return a tuned system's search for the best words alone, which is torchaudio's job too."""
    reader, engine, (lm_weight, penalty) = system.reader, system.engine(), astuple(system.weights)
    graph = system.graph
    graph = graph.with_scores(graph.scores - penalty * reader.ends_word(graph.words))

    def decoder_with(beam: float, max_active: int) -> Decode:
        pruning = replace(system.config.pruning, beam=beam, max_active=max_active)
        pruning = replace(pruning, lattice_beam=0.0, acoustic_scale=1 / lm_weight)

        def decode(data: Dataset) -> Words:
            words = {}
            for index, utterances in enumerate(data.groups):
                decodable, graphs = system.model.decodable(data[index]), [graph] * len(utterances)
                results = search_with_retry(engine, graphs, decodable, pruning, allow_partial=True)
                for utterance, (searched, trellis) in zip(utterances, results, strict=True):
                    arcs = trellis.graph_arcs[trellis.best_path(pruning.acoustic_scale)]
                    labels = searched.words[arcs]
                    words[utterance.id] = reader.texts(labels[labels > 0])
            return words

        return decode

    beams = [beam * system.model.score_scale / lm_weight for beam in BEAMS]
    settings = best_of(decoder_with, {}, {"beam": beams, "max_active": ACTIVE}, dev, target)
    return decoder_with(**settings), settings


def write_arpa(model: NgramModel, path: Path) -> None:
    """Write an n-gram for KenLM, which needs bigrams. A unigram gets one that changes nothing."""
    tables = [dict(table) for table in model.ngrams]
    tables[0].setdefault((START,), (-99.0, 0.0))
    if len(tables) == 1:
        tables.append({(START, END): tables[0][END,]})
    lines = ["\\data\\", *(f"ngram {n}={len(table)}" for n, table in enumerate(tables, 1))]
    for order, table in enumerate(tables, 1):
        lines += ["", f"\\{order}-grams:"]
        for words, (score, backoff) in table.items():
            fields = [score, " ".join(words), backoff if order < len(tables) else ""]
            lines.append("\t".join(map(str, fields)).rstrip())
    path.write_text("\n".join([*lines, "", "\\end\\", ""]), encoding="utf-8")


def steps_of(ctc: CtcModel, data: Dataset) -> Iterator[tuple[str, torch.Tensor]]:
    """Yield each utterance's id with the network's log posteriors, (steps, tokens)."""
    for index, utterances in enumerate(data.groups):
        frames = data[index].features[ctc.posteriors.name]
        for utterance, rows in zip(
            utterances, frames.values.split(frames.lengths.tolist()), strict=True
        ):
            yield utterance.id, rows[:: ctc.subsampling].contiguous()


def decode_greedily(ctc: CtcModel, data: Dataset) -> Words:
    return {
        name: "".join(ctc.tokens[token] for token, _ in groupby(steps.argmax(1).tolist())).split()
        for name, steps in steps_of(ctc, data)
    }


def tuned_torchaudio(
    ctc: CtcModel, model: NgramModel, words: Sequence[str], dev: Dataset, target: Target
) -> Tuned:
    """Return torchaudio's decoding with these words and this LM, and its settings."""
    names = [f"<{column}>" for column in range(len(ctc.tokens))]
    name_of = {token.lower(): name for token, name in zip(ctc.tokens, names, strict=True)}
    with tempfile.TemporaryDirectory() as folder:
        lexicon, arpa = Path(folder, "lexicon"), Path(folder, "lm.arpa")
        spellings = ([name_of[c] for c in f"{word.lower()} " if c in name_of] for word in words)
        lines = (" ".join([word, *tokens]) for word, tokens in zip(words, spellings, strict=True))
        lexicon.write_text("\n".join(lines) + "\n", encoding="utf-8")
        write_arpa(model, arpa)
        entries = load_words(str(lexicon))
        dictionary = create_word_dict(entries)
        lm = KenLM(str(arpa), dictionary)

    def decoder_with(**settings: Any) -> Decode:
        options = LexiconDecoderOptions(**settings, criterion_type=CriterionType.CTC)
        special = names[ctc.tokens.index("")], name_of[" "], UNKNOWN
        decoder = CTCDecoder(1, entries, dictionary, Dictionary(names), lm, options, *special)
        return lambda data: {
            name: decoder(steps[None])[0][0].words for name, steps in steps_of(ctc, data)
        }

    settings: dict[str, Any] = {
        "beam_size": 20,
        "beam_size_token": 10,
        "beam_threshold": 30,
    }
    settings |= {"unk_score": -math.inf, "sil_score": 0, "log_add": False}
    for axes in [
        {"lm_weight": LM_WEIGHTS, "word_score": WORD_SCORES},
        {"sil_score": SILENCE_SCORES},
        {"log_add": (False, True), "unk_score": UNKNOWN_SCORES},
        {"beam_size": ACTIVE},
        {"beam_threshold": BEAMS, "beam_size_token": (5, 10, len(names))},
    ]:
        settings = best_of(decoder_with, settings, axes, dev, target)
    return decoder_with(**settings), settings


@one_thread()
def main(source: str, cache: str, minutes: str, *keys: str) -> None:
    settings = dict(key.split("=", 1) for key in keys)
    corpus, ctc = load_corpus(corpus_config(settings)), read_ctc_model(source)
    vocabulary = Vocabulary.build(corpus.lexicon, phone_inventory(corpus.lexicon), corpus.spelling)
    grammar = Grammar.build(corpus.language_model, vocabulary, unknown=False)
    closed, opened = (ctc_system(ctc, vocabulary, grammar, is_open) for is_open in (False, True))
    splits = []
    for name in ("dev", "test"):
        cuts = list(getattr(corpus, name))
        cuts = cuts[:: max(round(sum(cut.duration for cut in cuts) / 60 / float(minutes)), 1)]
        data = cached(ctc, closed, cuts, Path(cache, name))
        splits.append(Split(data, target_of(data, corpus)))
        print(f"{name}: {len(cuts)} utterances, {sum(cut.duration for cut in cuts) / 60:.1f} min")

    (dev, target), words = splits[0], vocabulary.whole_words
    decoders: dict[str, Tuned] = {"greedy": (partial(decode_greedily, ctc), {})}
    decoders["torchaudio"] = tuned_torchaudio(ctc, corpus.language_model, words, dev, target)
    for name, system in [("closed", closed), ("open", opened)]:
        decoders[f"combo, {name}, with lattices"] = with_lattices(system, dev, target)
        decoders[f"combo, {name}, best path"] = best_path_alone(system, dev, target)
    for name, (decode, chosen) in decoders.items():
        (on_dev, _), (on_test, seconds) = (
            measure(decode, split.data, split.target, REPEATS) for split in splits
        )
        print(f"{name}: dev {on_dev:.2f}%, test {on_test:.2f}% in {seconds:.3f} s, with {chosen}")


if __name__ == "__main__":
    if len(sys.argv) < 5:
        sys.exit(__doc__)
    main(*sys.argv[1:])
