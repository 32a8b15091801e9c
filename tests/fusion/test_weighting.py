"""The search on dev, with members whose errors are known."""

from dataclasses import replace

from combo.fusion.weighting import Proposal, try_weightings
from combo.language.spelling import Spelling
from combo.scoring.hypotheses import Word
from combo.system.lattice_reader import ScoredSentence
from combo.system.tuning import Target

NAMES = [f"u{number}" for number in range(60)]
TARGET = Target({name: ["the", "right", "one"] for name in NAMES}, "wer", Spelling())


def sentence(text, confidence=None, score=0.0):
    words = [Word(word, index, index + 1, confidence) for index, word in enumerate(text.split())]
    return ScoredSentence(words, score)


def member(wrong, text, if_right=None, if_wrong=None):
    """Return a member that says ``text`` in the utterances with the numbers ``wrong``."""
    right, other = sentence("the right one", if_right), sentence(text, if_wrong)
    return Proposal(
        {name: [other if index in wrong else right] for index, name in enumerate(NAMES)}
    )


def best_of(proposals, target=TARGET, **settings):
    (weighting, rate), *others = try_weightings(proposals, target, **settings)
    assert rate <= min(other_rate for _, other_rate in others)
    used = [proposals[index] for index in weighting.used]
    assert target.rate_of(weighting.of_used().read(used, target.spelling)) == rate
    return weighting, rate


def test_calibration_lets_a_modest_member_outvote_a_boastful_one_and_a_useless_one_goes():
    boastful = member(range(20), "a rite won", 0.999, 0.95)
    modest = member(range(20, 45), "thee write on", 0.5, 0.1)
    useless = member(range(60), "a rite won", 1.0, 1.0)
    weighting, rate = best_of([boastful, modest, useless])
    assert (weighting.used, rate) == ([0, 1], 0)
    words = weighting.read([boastful, modest, useless], Spelling())["u50"].words
    assert all(word.confidence > 0.95 for word in words)


def test_three_members_without_confidences_win_where_no_two_would():
    members = [member(range(start, start + 9), f"the x{start} one") for start in (0, 10, 20)]
    weighting, rate = best_of(members)
    assert (weighting.used, rate) == ([0, 1, 2], 0)


def test_the_best_member_stands_alone_if_nothing_beats_it():
    weighting, rate = best_of([member(range(9), "the x one"), member(range(30), "the x one")])
    assert (weighting.used, rate) == ([0], 5)


def test_a_vote_that_gains_words_and_loses_letters_is_refused():
    first = member(range(20), "the righd one", 0.9, 0.2)
    second = member(range(10, 40), "the rigt one", 0.9, 0.1)
    far_off = dict.fromkeys(NAMES[:5], (sentence("the absolutelyunlike one", 0.9),))
    proposals = [first, Proposal({**second.sentences, **far_off})]
    assert best_of(proposals, protect_cer=False)[1] < TARGET.rate_of(first.best())
    assert best_of(proposals)[0].used == [0]


def test_a_vote_that_beats_the_best_member_in_both_rates_is_kept_though_another_spells_better():
    first = member(range(20), "the xxxxx one", 0.9, 0.9)
    second = member(range(10, 40), "the rigt one", 0.9, 0.1)
    third = member([*range(10, 20), *range(40, 60)], "the xxxxx one", 0.9, 0.9)
    proposals, by_letters = [first, second, third], replace(TARGET, rate="cer")
    weighting, rate = best_of(proposals)
    cer = by_letters.rate_of(weighting.read(proposals, Spelling()))
    assert rate < TARGET.rate_of(first.best())
    assert by_letters.rate_of(second.best()) < cer < by_letters.rate_of(first.best())


def test_a_member_that_writes_badly_may_still_choose_well_among_another_s_sentences():
    unsure = [sentence("the rite one", 0.9, 0.0), sentence("the right one", 1.0, -1.0)]
    lists = Proposal(dict.fromkeys(NAMES, unsure), dict.fromkeys(NAMES, (-9.0, -1.0)))
    weighting, rate = best_of([lists, member(range(60), "x y z")], rescorer=1)
    assert (weighting.used, rate) == ([0, 1], 0)
    assert weighting.rescoring_weight > 0
