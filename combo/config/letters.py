"""The settings of the language model of letters, and of the methods that may end with it."""

from dataclasses import dataclass

from combo.common.errors import require
from combo.config.settings import Settings, group, setting
from combo.config.training import MethodConfig


@dataclass
class LettersConfig(Settings):
    """A recurrent language model of letters, which rescores lattices."""

    key_prefix = "method.letters."

    width: int = setting(256, "The LSTM has this many units.", at_least=1)
    epochs: int = setting(
        15, "Training makes this many passes over the text, but at most 10000 updates.", at_least=1
    )
    dropout: float = setting(
        0.3, "This share of the units is dropped in training.", at_least=0, below=1
    )
    share: float = setting(
        0.5,
        "The model has this share of the language model's scores, and the n-gram keeps the rest.",
        above=0,
        at_most=1,
    )


@dataclass
class EndsWithLetters(MethodConfig):
    """A method whose best system may be rescored by a model of letters."""

    letter_lm: bool | None = setting(
        None,
        "If true, the best system is also tried with a recurrent language model of letters. With "
        "null, it is if the corpus has no lexicon and no ARPA file, or method.letters is set.",
    )
    letters: LettersConfig = group(LettersConfig, "These keys govern that model of letters.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.letter_lm is not False or self.is_default("letters"),
            "method.letters is set, but no system reads it. Set method.letter_lm=true.",
        )
