"""From a model to the system whose search and weights suit dev."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from combo.common.cost import Costed
from combo.experiment.config import TuningConfig
from combo.experiment.decodes import Decodes
from combo.experiment.weight_grid import Target, search_grid
from combo.graphs.grammar import Grammar
from combo.graphs.pruning import for_search
from combo.search.config import Pruning, SearchConfig
from combo.search.lattice import Lattice, Weights
from combo.system.config import DecodeConfig
from combo.system.decoder import Decoding, Transcripts
from combo.system.letter_lm import LetterLm
from combo.system.model import AcousticModel
from combo.system.reading import LatticeReader
from combo.system.rescoring import WordLm
from combo.system.system import System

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
