"""Settings that the methods of several features share."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields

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

    def check_features(self, key: str, names: list[str]) -> None:
        check_names(key, names, FEATURES)
        require(len(set(names)) == len(names), f"method.{key} names a feature twice.")

    def check_unread(self, read: Iterable[str]) -> None:
        """Refuse the settings of a feature that no system reads."""
        check_names("start", [self.start], ("lda", "sat"))
        for each in fields(self):
            if each.name in set(FEATURES) - set(read) and callable(each.default_factory):
                is_default = getattr(self, each.name) == each.default_factory()
                require(is_default, f"method.{each.name} is set, but no system reads it.")
