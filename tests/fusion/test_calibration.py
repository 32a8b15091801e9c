import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from combo.fusion.calibration import Calibration, MarkedWords
from combo.language.spelling import Spelling
from combo.scoring.hypotheses import Hypothesis, Word
from combo.system.tuning import Target


def test_the_fit_is_scikit_learn_s_and_mends_overconfidence(random):
    log_odds = random.uniform(-6, 6, 400)
    confidences, marks = 1 / (1 + np.exp(-log_odds)), random.logistic(size=400) < log_odds / 3 - 0.5
    words = MarkedWords(confidences.tolist(), marks.astype(float).tolist())
    fitted = Calibration.fit(words)
    rows = np.column_stack([log_odds, np.ones(400)])
    peer = LogisticRegression(fit_intercept=False, tol=1e-8).fit(rows, marks)
    assert [fitted.slope, fitted.offset] == pytest.approx(peer.coef_[0], abs=1e-3)
    gain = 1 - log_loss(marks, peer.predict_proba(rows)) / log_loss(marks, [marks.mean()] * 400)
    assert fitted.normalised_cross_entropy(words) == pytest.approx(gain, abs=1e-3)
    assert Calibration().normalised_cross_entropy(words) < 0 < gain


@pytest.mark.parametrize("confidences", [[None] * 100, [1.0] * 100, [0.1] * 80 + [0.9] * 20])
def test_confidences_that_tell_nothing_or_mislead_become_the_accuracy(confidences):
    fitted = Calibration.fit(MarkedWords(confidences, [1.0] * 80 + [0.0] * 20))
    assert [fitted(confidences[0]), fitted(confidences[-1])] == pytest.approx([0.8, 0.8], abs=0.02)


@pytest.mark.parametrize("marks", [[], [1.0] * 50, [0.0] * 50])
def test_a_dev_with_no_words_or_no_doubt_gives_finite_numbers(marks):
    words = MarkedWords([1.0] * len(marks), marks)
    fitted = Calibration.fit(words)
    assert 0 < fitted(1.0) < 1 and np.isfinite(fitted.normalised_cross_entropy(words))


@pytest.mark.parametrize(("rate", "marks"), [("wer", [1, 0, 0]), ("cer", [1, 0.75, 0])])
def test_words_are_marked_whole_or_by_their_letters(rate, marks):
    found = Hypothesis(tuple(Word(text, 0, 1, 0.5) for text in ("One", "fuur", "x")))
    target = Target({"u": ["one", "[noise]", "four"]}, rate, Spelling())
    assert MarkedWords.of({"u": found}, target).marks == marks
