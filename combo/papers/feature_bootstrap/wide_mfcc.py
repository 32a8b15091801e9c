"""MFCC with more cepstra than the run's own."""

from combo.common.storage import storable
from combo.features.extractors.mfcc import Mfcc


@storable
class WideMfcc(Mfcc):
    """A dataset holds features by name, so it needs its own to stand beside the run's MFCC."""

    name = "wide_mfcc"
