"""The choice among fusions on dev, which must not raise the CER."""

from types import SimpleNamespace

from combo.fusion.fusions import ConfusionNetworks, LetterVote
from combo.fusion.systems import try_fusions
from combo.language.spelling import Spelling
from combo.search.lattice import Weights
from combo.system.tuning import Target
from tests.fusion.test_fusions import READER, sausage

WEIGHTS = Weights(1.0)
MEMBER = SimpleNamespace(
    reader=READER,
    weights=WEIGHTS,
    read=lambda lattices: {"u": READER.hypothesis(lattices["u"], WEIGHTS)},
)


def trials(fusions, said, *slots, **settings):
    lattices = [{"u": sausage(*own)} for own in slots]
    target = Target({"u": said.split()}, "wer", Spelling())
    return try_fusions(fusions, [MEMBER] * len(slots), lattices, target, **settings)


def test_only_fusions_that_keep_the_best_member_s_cer_are_offered():
    equal, leaning = ConfusionNetworks(), ConfusionNetworks(system_weights=[9, 1])
    slots = [{"a": 0.6, "b": 0.4}], [{"b": 1.0}]
    assert trials([equal, leaning], "a", *slots) == [(leaning, 0)]
    assert trials([equal, leaning], "a", *slots, protect_cer=False) == [(equal, 100), (leaning, 0)]


def test_a_vote_on_letters_or_else_the_best_member_replaces_a_fusion_that_harms():
    found = trials([ConfusionNetworks()], "a", [{"a": 0.9, "b": 0.1}], [{"b": 1.0}])
    assert found and all(fusion in LetterVote.candidates() and not rate for fusion, rate in found)
    found = trials([ConfusionNetworks()], "a", [{"b": 1.0}], [{"a": 0.6, "b": 0.4}])
    assert found == [(LetterVote.of_one_member(1, 2), 0)]
