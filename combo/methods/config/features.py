"""Settings that the methods of several features share."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import Any

from combo.common.errors import require
from combo.features.config import GammatoneConfig, LpccConfig, PlpConfig
from combo.methods.config.stages import StagesConfig, check_names

FEATURES = ("mfcc", "plp", "lpcc", "gammatone")


@dataclass
class FeaturesConfig(StagesConfig):
    start: str = "sat"  # every system is speaker-adapted, or with lda none is
    plp: PlpConfig = field(default_factory=PlpConfig)
    lpcc: LpccConfig = field(default_factory=LpccConfig)
    gammatone: GammatoneConfig = field(default_factory=GammatoneConfig)
    extractors: dict[str, Any] = field(default_factory=dict)  # your own: +...NAME._target_=CLASS

    @property
    def known_features(self) -> tuple[str, ...]:
        return (*FEATURES, *self.extractors)

    def check_features(self, key: str, names: list[str]) -> None:
        check_names(key, names, self.known_features)
        require(len(set(names)) == len(names), f"method.{key} names a feature twice.")

    def check_unread(self, read: Collection[str]) -> None:
        """Refuse the settings of a feature that no system reads."""
        check_names("start", [self.start], ("lda", "sat"))
        for name in self.extractors:
            require(
                re.fullmatch(r"\w{1,40}", name) and name not in (*FEATURES, "voicing"),
                f"method.extractors.{name} needs a new name of letters, digits and underscores.",
            )
            require(name in read, f"method.extractors.{name} is set, but no system reads it.")
        for each in fields(self):
            if each.name in set(FEATURES) - set(read) and callable(each.default_factory):
                is_default = getattr(self, each.name) == each.default_factory()
                require(is_default, f"method.{each.name} is set, but no system reads it.")
