"""The settings by which the words of a recording are divided into phrases."""

from dataclasses import dataclass

from combo.config.settings import Settings, setting


@dataclass
class PhraseConfig(Settings):
    """Where a phrase ends. These settings never change the words."""

    key_prefix = "phrases."

    pause: float | None = setting(
        None,
        "A pause of this many seconds always ends a phrase. With null, it is half a second, or up "
        "to a second in a recording of slow speech.",
        above=0,
    )
    max_seconds: float = setting(
        12.0, "A longer phrase is divided where it is likeliest to end.", above=0
    )
