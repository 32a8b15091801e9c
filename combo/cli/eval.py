"""``combo eval``: decode one split of a corpus with a checkpoint, and score it.

The figures are added to the results in ``out``, so several evaluations can share one report.
"""

import glob
from collections.abc import Mapping
from itertools import chain, count, repeat
from pathlib import Path

from combo.api.evaluation import evaluate
from combo.checkpoints.loading import load
from combo.checkpoints.results_schema import ModelEntry
from combo.checkpoints.runs import checkpoint_name, find_checkpoint
from combo.common.outputs import Outputs
from combo.config.verbs import EvalConfig
from combo.corpus.loading import load_split
from combo.experiment.results import (
    HYPOTHESIS_SUFFIXES,
    read_results,
    record,
    record_run,
    report_outputs,
    run_outputs,
    write_analysis,
    write_hypotheses,
)
from combo.outputs.lattices import write_lattices
from combo.report.page import write_report
from combo.report.tables import format_systems
from combo.scoring.hypotheses import read_transcripts
from combo.search.lattice import Lattice
from combo.system.recogniser import LatticeRecogniser


def run(config: EvalConfig) -> None:
    """Decode and score the split, write its hypotheses and any lattices, and print its errors."""
    checkpoint, split = find_checkpoint(config.checkpoint), config.split
    system = load(checkpoint, config.device, config.search.engine)
    vocabulary, spelling = system.vocabulary, system.vocabulary.spelling
    cuts = load_split(
        config.corpus,
        split,
        vocabulary.whole_words,
        spelling=spelling,
        open_vocabulary=vocabulary.subwords is not None,
    )
    outputs = _open_outputs(checkpoint, config)
    evaluation = evaluate(
        system,
        cuts,
        supervision=_read_supervision(config),
        rescore_lm=config.rescore_lm,
        encoding=config.corpus.encoding,
        keep_lattices=config.lattices is not None,
    )
    hypotheses, lattices = evaluation.hypotheses, evaluation.lattices

    name = _name_in_results(checkpoint_name(checkpoint), outputs)
    replaced = [] if config.lattices is None else [f"{glob.escape(split)}-lattices/*"]
    with outputs.staging(replaced, keeps=True) as folder:
        write_hypotheses(folder, split, cuts, hypotheses, spelling)
        write_analysis(folder, name, split, cuts, hypotheses, spelling)
        if config.lattices and isinstance(system, LatticeRecogniser):
            _write_lattices(folder / f"{split}-lattices", config.lattices, system, lattices)
    systems = {name: {split: evaluation.figures}}
    model: ModelEntry = {"evaluated_by": outputs.names, "run": record_run(outputs.folder, config)}
    record(outputs.folder, systems=systems, models={name: model})
    write_report(outputs.folder, config.overwrite)
    print(format_systems(systems))


def _open_outputs(checkpoint: Path, config: EvalConfig) -> Outputs:
    """Return the command's outputs, or raise before any decoding if it could not write them."""
    inputs = [checkpoint, config.corpus.root]
    outputs = run_outputs(config.out, f"eval {config.corpus.name}", inputs, config.overwrite)
    outputs.same_as(config.checkpoint, config.corpus.root)  # That may be the folder of a run.
    outputs.also_reading(config.supervision, config.rescore_lm)
    outputs.reserve(*(config.split + suffix for suffix in HYPOTHESIS_SUFFIXES))
    report_outputs(config.out, config.overwrite)
    return outputs


def _read_supervision(config: EvalConfig) -> dict[str, str] | None:
    """Return the text to adapt to for each utterance, if a file of them is given."""
    if config.supervision is None:
        return None
    transcripts = read_transcripts(Path(config.supervision), config.corpus.encoding)
    return {utterance: " ".join(words) for utterance, words in transcripts.items()}


def _name_in_results(name: str, outputs: Outputs) -> str:
    """Return the checkpoint's name, with a number if the results give that to another system."""
    models = read_results(outputs.folder).get("models", {})

    def is_free(candidate: str) -> bool:
        if candidate not in models:
            return True
        # A repeat of a command takes its own entry again.
        return any(
            command in outputs.names for command in models[candidate].get("evaluated_by", [])
        )

    numbered = (f"{name}-{number}" for number in count(2))
    return next(filter(is_free, chain([name], numbered)))


def _write_lattices(
    folder: Path, file_format: str, system: LatticeRecogniser, lattices: Mapping[str, Lattice]
) -> None:
    """Write the lattices, with any subwords in them joined into words."""
    in_words, reader = system.reader.in_words(lattices.values(), repeat(system.weights))
    by_id = dict(zip(lattices, in_words, strict=True))
    write_lattices(folder, file_format, by_id, system.weights, reader.words, reader.frame_shift)
