"""From a model to the system whose search and weights suit dev."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from combo.audio.samples import by_origin
from combo.common.progress import Cost, Costed, track
from combo.common.storage import fingerprint
from combo.config.decoding import DecodeConfig, Pruning, SearchConfig
from combo.config.training import TuningConfig
from combo.experiment.cache import Cache
from combo.experiment.data import FeatureStore
from combo.features.dataset import Dataset
from combo.fusion.fusions import Fusion
from combo.fusion.systems import FusedSystem
from combo.graphs.compiler import GraphCompiler
from combo.graphs.fsa import Graph
from combo.graphs.grammar import Grammar, for_search
from combo.graphs.vocabulary import Vocabulary
from combo.language.spelling import Spelling
from combo.scoring.errors import character_distance, characters, comparable, count_errors
from combo.search.engine import Engine
from combo.search.lattice import Lattice, Weights, best_path
from combo.system.decoder import Decoder, Decoding, Transcripts
from combo.system.model import AcousticModel
from combo.system.reading import LatticeReader
from combo.system.recogniser import rejoined
from combo.system.rescoring import LetterLm, WordLm
from combo.system.system import System
from combo.training.supervision import DevLattices

log = logging.getLogger(__name__)

# --- The weights under which the best paths of dev lattices are most often right.

_LM_WEIGHTS, _PENALTIES = (1.0, 100.0), (-10.0, 10.0)  # beyond these, a grid is not widened
_NEW_POINTS = 3  # by which an edge moves at a time


@dataclass(frozen=True)
class Target:
    """The transcripts of dev, and the rate that is to be lowest on them: ``wer`` or ``cer``."""

    references: Mapping[str, Sequence[str]]
    rate: str
    spelling: Spelling

    def errors(self, name: str, words: Sequence[str]) -> int:
        said = self.references[name]
        if self.rate == "cer":
            return character_distance(*(characters(each, self.spelling) for each in (said, words)))
        return count_errors(*(comparable(each, self.spelling) for each in (said, words))).errors

    def percentage(self, errors: float) -> float:
        scored = characters if self.rate == "cer" else comparable
        size = sum(len(scored(words, self.spelling)) for words in self.references.values())
        return round(100 * errors / max(size, 1), 3)


def search_grid(
    reader: LatticeReader, lattices: Mapping[str, Lattice], target: Target, config: TuningConfig
) -> tuple[Weights, float]:
    """The point of the grid with the fewest errors, averaged with its neighbours, and that rate.

    On a small dev set a broad valley carries over to test better than a lucky point. While that
    point is on an edge, the grid grows there. An axis of one value stays as it is.
    """
    rows, columns = sorted(set(config.lm_weights)), sorted(set(config.insertion_penalties))
    errors: dict[Weights, int] = {}
    while True:
        grid = [Weights(weight, penalty) for weight in rows for penalty in columns]
        errors |= _count(reader, lattices, target, [each for each in grid if each not in errors])
        smoothed = _smoothed(np.reshape([errors[each] for each in grid], (len(rows), len(columns))))
        edges = _on_edge(len(rows))[:, None] + _on_edge(len(columns))
        best = grid[np.lexsort((edges.ravel(), smoothed.ravel()))[0]]  # a tie goes to the inside
        wider = (
            _widened(rows, best.lm_weight, _LM_WEIGHTS, least_step=best.lm_weight / 12),
            _widened(columns, best.insertion_penalty, _PENALTIES, least_step=0.5),
        )
        if not config.widen or wider == (rows, columns):
            break
        rows, columns = wider
    return best, target.percentage(float(smoothed.min()))


def warn_if_on_edge(name: str, weights: Weights, config: TuningConfig) -> None:
    """Say so if a better point may lie beyond the grid that gave a system its ``weights``."""
    for what, value, axis, limits in [
        ("LM weight", weights.lm_weight, config.lm_weights, _LM_WEIGHTS),
        ("insertion penalty", weights.insertion_penalty, config.insertion_penalties, _PENALTIES),
    ]:
        reach = [*axis, *limits] if config.widen else axis
        if len(set(axis)) > 1 and value in (min(reach), max(reach)):
            log.warning("%s: the best %s, %g, is on the edge of tuning's grid.", name, what, value)


def _count(
    reader: LatticeReader, lattices: Mapping[str, Lattice], target: Target, grid: Sequence[Weights]
) -> dict[Weights, int]:
    """The pieces of a long recording are scored together."""
    errors, wholes = dict.fromkeys(grid, 0), by_origin(lattices)
    for name, own in track(wholes.items(), "Tuning", len(wholes)):
        pieces, known = [(each, reader.ends_word(each.labels)) for each in own.values()], {}
        for weights in grid:
            paths = [p.labels[best_path(p, p.weighted(weights, words))] for p, words in pieces]
            if (key := tuple(labels.tobytes() for labels in paths)) not in known:
                known[key] = target.errors(name, [w for path in paths for w in reader.texts(path)])
            errors[weights] += known[key]
    return errors


def _smoothed(errors: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(errors, 1, mode="edge"), (3, 3))
    return (windows * np.outer([1, 2, 1], [1, 2, 1])).sum(axis=(2, 3)) / 16


def _on_edge(size: int) -> np.ndarray:
    return np.isin(np.arange(size), [0, size - 1] if size > 1 else []).astype(int)


def _widened(
    axis: list[float], best: float, limits: tuple[float, float], least_step: float
) -> list[float]:
    if len(axis) == 1 or best not in (axis[0], axis[-1]):
        return axis
    inner = axis[1] if best == axis[0] else axis[-2]
    step = np.sign(best - inner) * max(abs(best - inner), least_step)
    added = (best + step * np.arange(1, _NEW_POINTS + 1)).round(1).clip(*limits)
    return sorted({*axis, *added.tolist()})


# --- The graphs, speaker transforms and lattices of dev and test, each a cached stage.


@dataclass(frozen=True)
class Decodes:
    vocabulary: Vocabulary
    grammar: Grammar
    features: FeatureStore
    cache: Cache
    engine: Engine
    _last_graph: dict[str, Graph] = field(default_factory=dict, init=False)

    def graph(self, name: str, model: AcousticModel) -> Graph:
        """The last one is kept open, since most systems share it with the one before."""
        compiler = GraphCompiler(self.vocabulary, model.hmm, model.tree)
        key = fingerprint(model.hmm, model.tree)
        if key not in self._last_graph:
            self._last_graph.clear()
            self._last_graph[key] = self.cache.run(
                f"{name}-graph", compiler.decoding_graph, self.grammar
            ).value
        return self._last_graph[key]

    def decode(
        self,
        name: str,
        model: AcousticModel,
        settings: DecodeConfig,
        split: str,
        supervision: Transcripts | None = None,
    ) -> Costed[Decoding]:
        """Its cost is from the audio, even where several models share features or transforms."""
        decoder = self._decoder(name, model, settings)
        data, cost = self._adapted(name, replace(decoder, supervision=supervision), split)
        lattices = self.cache.run(f"{name}-{split}-lattices", decoder.lattices, data)
        return Costed(Decoding(data, lattices.value), cost + lattices.cost)

    def aligned_dev(self, name: str, model: AcousticModel, settings: DecodeConfig) -> DevLattices:
        """Lattices that other models on the same tree can score. They have no MLLR."""
        decoder = self._decoder(name, model.in_feature_space(), settings)
        data, _ = self._adapted(name, decoder, "dev")
        return self.cache.run(f"{name}-dev-alignments", DevLattices.make, decoder, data).value

    def _decoder(self, name: str, model: AcousticModel, settings: DecodeConfig) -> Decoder:
        return Decoder(model, self.vocabulary, self.graph(name, model), settings, self.engine)

    def _adapted(self, name: str, decoder: Decoder, split: str) -> tuple[Dataset, Cost]:
        """The cost includes the features, which may hold networks and earlier passes."""
        model, first_use = decoder.model, len(self.cache.uses)
        data = self.features.precomputed(split, model.front_end)
        # A stage gets only what its transforms depend on, so that systems and beams share them.
        # Of the last pass's settings that is max_active, which widens all on a small graph.
        last_pass = Pruning(max_active=decoder.config.pruning.max_active)
        settings = replace(decoder.config, pruning=last_pass)
        for adaptation in model.adaptations:
            adapter = replace(decoder, model=adaptation.target(model), config=settings)
            stage = f"{name}-{split}-{adaptation.name}"
            data = data.adapted(self.cache.run(stage, adapter.transforms, adaptation, data).value)
        return data, self.cache.cost_of(self.cache.uses[first_use:])


# --- From a model to the system whose search and weights suit dev.

# The ratio within which another search gains too little for its time. The rough one can cost half
# a point, which would decide between close systems.
_CLOSE_SCALES, _ROUGHLY_CLOSE_SCALES = 1.25, 1.5
_SCALES_TRIED = 5
_LEAST_GAIN = 0.005  # of the errors on dev. A lower scale prunes less, so it must earn its time
_STEEP_GAIN = 0.1

Lattices = Costed[Mapping[str, Lattice]]  # by utterance id


@dataclass(frozen=True)
class Tuner:
    decodes: Decodes
    weak_lm: Grammar
    rescoring_lm: Grammar | WordLm | None
    settings: DecodeConfig  # of the first search
    config: TuningConfig
    target: Target
    is_rough: bool = False  # so that it seldom searches again
    letter_lm: LetterLm | None = None

    def pruned(self) -> "Tuner":
        """One whose LM fits a graph. An LM that does not rescores, unless another is there to."""
        whole = self.decodes.grammar
        if (searched := for_search(whole, self.decodes.vocabulary)) is whole:
            return self
        decodes = replace(self.decodes, grammar=searched)
        return replace(self, decodes=decodes, rescoring_lm=self.rescoring_lm or whole)

    def untuned(self, name: str, model: AcousticModel) -> System:
        """A system with the settings and weights of the first search, and no rescoring."""
        decodes, weights = self.decodes, Weights(1 / self.settings.pruning.acoustic_scale)
        system = System(
            model,
            decodes.vocabulary,
            decodes.graph(name, model),
            self.weak_lm,
            self.settings,
            weights,
            grammar=decodes.grammar,
        )
        system.search = SearchConfig(decodes.engine.name)
        return system

    def tuned(
        self, name: str, model: AcousticModel, supervision: Transcripts | None = None
    ) -> tuple[System, float]:
        """The best system, and its error rate on dev.

        A search prunes by its own acoustic scale. If dev wants quite another LM weight, the best
        paths under that one were often pruned, so dev is searched again to match.
        """
        best, best_rate = self._searched(name, model, self.settings, supervision)
        rates = {self.settings.pruning.acoustic_scale: best_rate}
        close = _ROUGHLY_CLOSE_SCALES if self.is_rough else _CLOSE_SCALES
        while self._is_scale_free and (scale := _next_scale(best, rates, close)):
            pruning = replace(self.settings.pruning, acoustic_scale=scale)
            settings = replace(self.settings, pruning=pruning)
            system, rates[scale] = self._searched(name, model, settings, supervision)
            if rates[scale] < (1 - _LEAST_GAIN) * best_rate:
                best, best_rate = system, rates[scale]
        return best, best_rate

    def weights(self, name: str, reader: LatticeReader, dev: Lattices) -> tuple[Weights, float]:
        """The best weights for these lattices, and their error rate."""
        weights, rate = self.decodes.cache.run(
            f"{name}-weights", search_grid, reader, dev.value, self.target, self.config
        ).value
        return weights, rate

    def rescored(self, name: str, system: System, decoding: Costed[Decoding]) -> Lattices:
        """The lattices that ``system`` reads, from those of its search."""
        rescorer, lattices = system.rescorer, decoding.value.lattices
        if rescorer.letters is None:  # an n-gram is too quick to be worth a stage
            return Costed({key: rescorer.rescore(lattices[key]) for key in lattices}, decoding.cost)
        stage = self.decodes.cache.run(f"{name}-rescoring", rescorer.rescore_all, lattices)
        return Costed(stage.value, decoding.cost + stage.cost)

    @property
    def _is_scale_free(self) -> bool:
        """A scale that the user has set stays."""
        is_default = self.settings.pruning.acoustic_scale == Pruning.acoustic_scale
        return self.config.acoustic_scale and is_default

    def _searched(
        self,
        name: str,
        model: AcousticModel,
        settings: DecodeConfig,
        supervision: Transcripts | None,
    ) -> tuple[System, float]:
        system = self.untuned(name, model)
        system.config = settings
        system.rescoring_lm, system.letter_lm = self.rescoring_lm, self.letter_lm
        decoding = self.decodes.decode(name, model, settings, "dev", supervision)
        lattices = self.rescored(f"{name}-dev", system, decoding)
        system.weights, rate = self.weights(name, system.reader, lattices)
        return system, rate


def _next_scale(best: System, rates: Mapping[float, float], close: float) -> float | None:
    """The scale to try, if any. ``rates`` has the error rate at each that was tried."""
    if len(rates) == _SCALES_TRIED:
        return None
    # Lattices that are pruned too hard leave the LM weight little choice, so it says little. They
    # show in a steep gain from the last step down, or in a penalty that does the weight's work.
    (lowest, *higher), pruning = sorted(rates), best.config.pruning
    is_steep = bool(higher) and rates[lowest] < (1 - _STEEP_GAIN) * rates[higher[0]]
    is_strained = abs(best.weights.insertion_penalty) > pruning.lattice_beam / 2
    if pruning.acoustic_scale == lowest and (is_steep or is_strained):
        return lowest / 2
    wanted = 1 / best.weights.lm_weight
    is_new = all(max(wanted / scale, scale / wanted) > close for scale in rates)
    return wanted if is_new else None


# --- The stages that give the error rate on dev of each candidate for a choice.


def rates_of_models(
    models: Sequence[AcousticModel],
    lattices: DevLattices,
    dev: Dataset,
    reader: LatticeReader,
    target: Target,
    tuning: TuningConfig,
) -> list[float]:
    """Each model rescores the same lattices, and has its own weights."""
    rescored = (lattices.rescored(model, dev) for model in models)
    return [search_grid(reader, each, target, tuning)[1] for each in rescored]


def rates_of_fusions(
    fusions: Sequence[Fusion],
    members: Sequence[System],
    lattices: Sequence[Mapping[str, Lattice]],
    target: Target,
) -> list[float]:
    """``lattices`` are those of each member."""
    rates = []
    for fusion in fusions:
        hypotheses = rejoined(FusedSystem(members, fusion).read(lattices))
        errors = sum(target.errors(name, each.text.split()) for name, each in hypotheses.items())
        rates.append(target.percentage(errors))
    return rates


# --- A choice on dev among too many settings to try them all.

Point = tuple[float, ...]


def climb(axes: Sequence[Sequence[float]], rate_of: Callable[[Point], float]) -> dict[Point, float]:
    """The error rate at each point that was tried, in order. Each axis holds factors.

    The climb starts at the factors nearest to one, and steps to a better neighbour until there
    is none. It tries the earlier axes first, so those should be the cheaper ones.
    """
    axes = [sorted(set(axis)) for axis in axes]
    best = tuple(min(axis, key=lambda factor: abs(math.log(factor))) for axis in axes)
    rates = {best: rate_of(best)}
    while point := next((each for each in _neighbours(best, axes) if each not in rates), None):
        rates[point] = rate_of(point)
        best = point if rates[point] < rates[best] else best
    return rates


def _neighbours(point: Point, axes: Sequence[Sequence[float]]) -> Iterator[Point]:
    for number, axis in enumerate(axes):
        place = axis.index(point[number])
        for other in (place + 1, place - 1):
            if 0 <= other < len(axis):
                yield (*point[:number], axis[other], *point[number + 1 :])
