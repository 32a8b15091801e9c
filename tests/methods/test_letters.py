"""When a method ends with a model of letters, and what that leaves."""

from types import SimpleNamespace

import pytest

import combo
from combo import ComboError
from combo.config.letters import LettersConfig
from combo.config.methods import BaselineConfig, HybridConfig, PretrainedConfig
from combo.methods.letters import wants_letters
from tests.small_runs import BRIEFLY, small_demo


def run_on(has_lexicon=False, has_text=True):
    sentences = [["a"]] if has_text else None
    return SimpleNamespace(corpus=SimpleNamespace(has_lexicon=has_lexicon, sentences=sentences))


@pytest.mark.parametrize("method", [HybridConfig, PretrainedConfig])
def test_the_slower_methods_try_it_where_words_are_spelt(method):
    assert wants_letters(run_on(), method())
    assert not wants_letters(run_on(), method(letter_lm=False))
    assert not wants_letters(run_on(has_text=False), method())
    assert not wants_letters(run_on(has_lexicon=True), method())
    assert wants_letters(run_on(has_lexicon=True), method(letters=LettersConfig(width=8)))


def test_settings_that_would_have_no_effect_are_refused():
    with pytest.raises(ComboError, match=r"Set method\.letter_lm=true"):
        BaselineConfig(letters=LettersConfig(width=8))
    with pytest.raises(ComboError, match="an ARPA file brings none"):
        wants_letters(run_on(has_text=False), BaselineConfig(letter_lm=True))


def test_the_baseline_tries_it_only_when_asked(demo_root, tmp_path_factory, tmp_path):
    assert not wants_letters(run_on(), BaselineConfig())
    keys = [f"corpus.root={small_demo(demo_root, tmp_path_factory)}", f"out={tmp_path}"]
    run = combo.train([*keys, *BRIEFLY, "method.letter_lm=true", "method.letters.width=8"])
    assert run.results["methods"]["baseline"]["result"] == "mono_letters"
    assert combo.load(tmp_path / "systems" / "mono").letter_lm is None
    assert combo.load(tmp_path / "systems" / "mono_letters").letter_lm.network.width == 8
