from combo.config.training import TuningConfig
from combo.language.spelling import Spelling
from combo.search.lattice import Weights
from combo.system.lattice_reader import LatticeReader
from combo.system.tuning import Target, search_grid, warn_if_on_edge
from tests import tiny

VOCABULARY = tiny.open_vocabulary()
READER = LatticeReader(VOCABULARY.words, 0.01)


def rivals(acoustic_lead, first="a", other="eh"):
    """``first`` wins under any LM weight below ``acoustic_lead``."""
    arcs = [(0, 1, first, -1.0, acoustic_lead), (0, 1, other, 0.0, 0.0), (1, 2, "end", 0.0, 0.0)]
    return tiny.lattice_of(VOCABULARY, *arcs)


def best(lattices, references, *grid, rate="wer", **settings):
    target = Target(references, rate, Spelling())
    config = TuningConfig(*grid, **settings)
    weights, _ = search_grid(READER, lattices, target, config)
    warn_if_on_edge("system", weights, config)
    return weights


def test_tuning_finds_the_weights_that_make_every_utterance_right():
    lattices = {"low": rivals(13.5), "high": rivals(10.5), "insertion": rivals(18.0, other="pause")}
    references = {"low": ["A"], "high": ["eh"], "insertion": []}
    assert best(lattices, references, [*range(5, 20)], [-1, 0, 1, 2], widen=False) == Weights(12, 2)


def test_the_grid_widens_until_its_best_point_is_inside(caplog):
    leads = [*range(5, 32), *range(35, 60)]
    lattices = {str(lead): rivals(lead + 0.5) for lead in leads}
    references = {str(lead): ["eh" if lead < 32 else "a"] for lead in leads}
    grid = ([8, 12, 16, 20, 24], [0.0])
    assert 32 <= best(lattices, references, *grid).lm_weight <= 35
    assert not caplog.text
    assert best(lattices, references, *grid, widen=False).lm_weight == 24
    assert "LM weight, 24, is on the edge" in caplog.text


def test_the_rate_that_is_tuned_decides_between_a_near_miss_and_a_right_word():
    lattices = {"near": rivals(12.5, "bab", "a"), "right": rivals(12.5, "ab", "a")}
    references, grid = {"near": ["babs"], "right": ["a"]}, ([*range(8, 18)], [0.0])
    assert best(lattices, references, *grid).lm_weight > 12.5
    assert best(lattices, references, *grid, rate="cer").lm_weight < 12.5
