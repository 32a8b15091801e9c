"""Settings that the methods of several features share."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from pathlib import PurePath
from typing import Any

from combo.common.errors import require
from combo.features.config import GammatoneConfig, LpccConfig, PlpConfig
from combo.features.encoders.config import EncoderConfig
from combo.methods.config.stages import StagesConfig, check_names

_SPECTRAL = ("mfcc", "plp", "lpcc", "gammatone")
FEATURES = (*_SPECTRAL, "encoder")


@dataclass
class FeaturesConfig(StagesConfig):
    start: str = "sat"  # every system is speaker-adapted, or with lda none is
    plp: PlpConfig = field(default_factory=PlpConfig)
    lpcc: LpccConfig = field(default_factory=LpccConfig)
    gammatone: GammatoneConfig = field(default_factory=GammatoneConfig)
    encoder: EncoderConfig = field(default_factory=EncoderConfig)
    encoders: dict[str, str] = field(default_factory=dict)  # more of them: NAME=ID or NAME=FOLDER
    extractors: dict[str, Any] = field(default_factory=dict)  # your own: +...NAME._target_=CLASS

    @property
    def known_features(self) -> tuple[str, ...]:
        return (*FEATURES, *self.encoders, *self.extractors)

    def encoder_named(self, name: str) -> EncoderConfig | None:
        if name in self.encoders:
            return replace(self.encoder, model=self.encoders[name])
        return self.encoder if name == "encoder" and name not in self.extractors else None

    def with_names(self, groups: list[str]) -> list[str]:
        """Features, alone or joined by ``+``, with a name for each id or folder of an encoder."""
        return [
            "+".join(map(self._name_of, each.split("+"))) if isinstance(each, str) else each
            for each in groups
        ]

    def _name_of(self, feature: str) -> str:
        """A name becomes part of a system's, and so of a folder's."""
        if "/" not in feature:
            return feature
        name = re.sub(r"\W", "_", PurePath(feature).name)[:40]
        require(
            name and name not in FEATURES and self.encoders.setdefault(name, feature) == feature,
            f"Give {feature} a name of its own, as +method.encoders.NAME={feature}, and use that.",
        )
        return name

    def check_features(self, key: str, names: list[str]) -> None:
        check_names(key, names, self.known_features)
        require(len(set(names)) == len(names), f"method.{key} names a feature twice.")

    def check_unread(self, read: Collection[str]) -> None:
        """Refuse the settings of a feature that no system reads."""
        if read:
            check_names("start", [self.start], ("lda", "sat"))
        for key in ("encoders", "extractors"):
            for name in getattr(self, key):
                # An extractor of the user's own may take the name encoder.
                is_new = [*_SPECTRAL, "voicing", *self.encoders, *self.extractors].count(name) == 1
                require(
                    re.fullmatch(r"\w{1,40}", name) and is_new,
                    f"method.{key}.{name} needs a new name of letters, digits and underscores.",
                )
                require(name in read, f"method.{key}.{name} is set, but no system reads it.")
        if self.encoders and self.encoder.model == type(self)().encoder.model:
            read = [*read, "encoder"]  # whose other settings serve them all
        for each in fields(self):
            if each.name in set(FEATURES) - set(read) and callable(each.default_factory):
                is_default = getattr(self, each.name) == each.default_factory()
                require(is_default, f"method.{each.name} is set, but no system reads it.")
