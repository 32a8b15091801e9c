"""Settings that have been renamed keep their released names."""

import pytest
from omegaconf import OmegaConf

from combo import ComboError
from combo.cli.overrides import typed
from combo.methods.config.word_graph import WordGraphConfig

NAMES = [
    ("mmi.caution", "mmi.damping", "3"),
    ("single_judges", "single_rescorers", "[discrete_mmi]"),
    ("single_judges", "single_rescorers", "[]"),
]


def config_with(*settings):
    return typed(OmegaConf.merge(WordGraphConfig("run"), OmegaConf.from_dotlist(list(settings))))


@pytest.mark.parametrize(("old", "new", "value"), NAMES)
def test_a_released_name_sets_the_same_as_the_new_one_but_not_beside_it(old, new, value):
    assert config_with(f"{old}={value}") == config_with(f"{new}={value}") != config_with()
    with pytest.raises(ComboError, match="Set one"):
        config_with(f"{old}={value}", f"{new}={value}")
