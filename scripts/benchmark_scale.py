"""The time and peak memory of a training pass, on a corpus that is repeated under new ids.

    python scripts/benchmark_scale.py CHECKPOINT CORPUS_FOLDER OUT COPIES

A pass compiles the graphs, aligns and accumulates. The copies share one feature archive, which
OUT caches. Run it once for each number of copies, since a process's peak memory never falls.
"""

import sys
from dataclasses import replace

from benchmarks.contender import peak_megabytes

from combo.common.progress import Cost
from combo.config.corpus import CorpusConfig
from combo.config.training import ExperimentConfig
from combo.experiment.experiment import Experiment
from combo.features.dataset import Dataset


def repeated(data: Dataset, copies: int) -> Dataset:
    """Return copies of the data under new ids and speakers, which read the same frames."""
    utterances = [
        utterance._replace(id=f"{copy} {utterance.id}", speaker=f"{copy} {utterance.speaker}")
        for copy in range(copies)
        for utterance in data.utterances
    ]
    originals = {utterance.id: utterance.id.partition(" ")[2] for utterance in utterances}
    archives = {}
    for name, archive in data.archives.items():
        rows = {copy: archive.rows[original] for copy, original in originals.items()}
        archives[name] = replace(archive, rows=rows)
    return replace(data, archives=archives, utterances=utterances)


def main(checkpoint: str, root: str, out: str, copies: str) -> None:
    experiment = Experiment(ExperimentConfig(out, checkpoint, corpus=CorpusConfig("folder", root)))
    model = experiment.initial.ml_model()
    trainer = experiment.trainer_for(model)
    trainer.align(model, trainer.data.shortest(10)).statistics()  # This loads the kernels.
    data, start = repeated(trainer.data, int(copies)), Cost.clock()
    trainer.align(model, data).statistics()
    cost, hours = start.elapsed(), int(copies) * trainer.hours
    print(f"{hours:.1f} hours: {cost.cpu_seconds:.1f} CPU seconds, {peak_megabytes():,.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) != 5 or not sys.argv[4].isdigit():
        sys.exit(__doc__)
    main(*sys.argv[1:])
