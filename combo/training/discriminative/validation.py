"""Choosing among models on dev, by rescoring the lattices of the model that they started from."""

from collections.abc import Sequence
from dataclasses import dataclass

from combo.common.parallel import parallel_map
from combo.common.ragged import splits_of
from combo.common.storage import storable
from combo.features.dataset import Dataset, Transforms
from combo.search.aligned import LatticeBatch
from combo.search.lattice import Lattice
from combo.system.decoder import Decoder
from combo.system.model import AcousticModel


@storable
@dataclass(frozen=True)
class DevLattices:
    transforms: Transforms
    batches: Sequence[LatticeBatch]

    @staticmethod
    def make(decoder: Decoder, data: Dataset) -> "DevLattices":
        """``data`` has its speakers' transforms."""

        def decode(index: int) -> LatticeBatch:
            batch = data[index]
            firsts = splits_of(decoder.model.steps(batch))[:-1].tolist()
            return LatticeBatch.of(list(decoder.decode_batch(batch)), firsts)

        return DevLattices(
            data.transforms, list(parallel_map(decode, range(len(data)), "Decoding"))
        )

    def rescored(self, model: AcousticModel, data: Dataset) -> dict[str, Lattice]:
        """The lattices, by utterance id, with the acoustic scores of ``model``."""
        data = data.adapted(self.transforms)

        def rescore(index: int) -> list[Lattice]:
            return self.batches[index].rescored(model.decodable(data[index]))

        lattices = (
            each for batch in parallel_map(rescore, range(len(data)), "Rescoring") for each in batch
        )
        return {
            utterance.id: each for utterance, each in zip(data.utterances, lattices, strict=True)
        }
