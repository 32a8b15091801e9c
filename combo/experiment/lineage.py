"""Which stages a model came from, and so what its training cost.

Methods take models apart and join them in new ways, so a model is traced by the content of its
arrays: each belongs to the stage that first gave it.
"""

import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from combo.common.cost import Cost
from combo.experiment.cache import Cache, Stage
from combo.experiment.keys.values import arrays_in
from combo.system.alignment import Alignments
from combo.training.discriminative.model_space import SupervisedData
from combo.training.trainer import Aligned

_SMALLEST = 256  # values of an array that two stages do not give alike by chance
_SAMPLE = 4096  # of its values, which tell it from others


class Lineage:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._origins: dict[Any, frozenset[str]] = {}  # stage keys, by array or by folder

    def add(
        self, stage: Stage[Any], value: Any, inputs: Iterable[Any], used: Iterable[str] = ()
    ) -> None:
        """``stage`` made ``value`` of ``inputs``, and read the stages with the keys ``used``."""
        origins = self._of(inputs).union(used, [stage.key])
        for mark in _marks(value):
            self._origins.setdefault(mark, origins)

    def cost(self, *models: Any) -> Cost:
        """Of all the stages behind these models, each counted once."""
        return self._cache.cost_of(self._of(models))

    def _of(self, values: Iterable[Any]) -> frozenset[str]:
        marks = (mark for value in values for mark in _marks(value))
        return frozenset(key for mark in marks for key in self._origins.get(mark, ()))


def _marks(value: Any) -> Iterator[Any]:
    if isinstance(value, SupervisedData):  # whose competitors stay on disk
        yield from (value.folder, *_marks(value.data.transforms))
        return
    if isinstance(value, Aligned) and isinstance(value.alignments, Alignments):  # which do too
        yield value.alignments.entries.digest
    if isinstance(value, Path):
        yield value
    for array in arrays_in(value):
        sample = array.reshape(-1)[:: max(array.size // _SAMPLE, 1)]
        if array.size >= _SMALLEST and (sample != sample[0]).any():
            yield array.shape, zlib.crc32(sample.tobytes())
