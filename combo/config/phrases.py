"""The settings by which the words of a recording are divided into phrases."""

from dataclasses import dataclass

from combo.config.settings import Settings, setting


@dataclass
class PhraseConfig(Settings):
    """Where a phrase ends. These settings never change the words."""

    key_prefix = "phrases."

    pause: float = setting(0.5, "A pause of this many seconds always ends a phrase.", above=0)
    max_seconds: float = setting(
        12.0, "A longer phrase is divided where it is likeliest to end.", above=0
    )
