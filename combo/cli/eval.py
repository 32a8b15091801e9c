"""``combo eval``"""

import glob
from collections.abc import Mapping
from itertools import chain, count, repeat
from pathlib import Path

from combo.checkpoints.loading import load
from combo.checkpoints.runs import find_checkpoint
from combo.common.errors import require
from combo.common.outputs import Outputs
from combo.common.progress import Cost
from combo.config.verbs import EvalConfig
from combo.corpus.loading import load_split
from combo.experiment.results import (
    HYPOTHESIS_SUFFIXES,
    hypothesis_errors,
    read_results,
    record,
    record_run,
    report_outputs,
    run_outputs,
    split_figures,
    write_hypotheses,
)
from combo.experiment.scoreboard import write_analysis
from combo.outputs.lattices import write_lattices
from combo.report.page import write_report
from combo.report.tables import format_systems
from combo.scoring.hypotheses import read_transcripts
from combo.search.lattice import Lattice
from combo.system.recogniser import LatticeRecogniser
from combo.system.rescoring import read_rescoring_lm
from combo.system.system import single_systems


def run(config: EvalConfig) -> None:
    checkpoint, split = find_checkpoint(config.checkpoint), config.split
    system = load(checkpoint, config.device, config.search.engine)
    require(
        config.lattices is None or isinstance(system, LatticeRecogniser),
        f"{config.checkpoint} fuses its members' words, and has no lattices of its own.",
    )
    vocabulary, spelling = system.vocabulary, system.vocabulary.spelling
    grammar = read_rescoring_lm(config.rescore_lm, vocabulary, config.corpus.encoding)
    for member in single_systems(system):
        member.rescoring_lm = grammar or member.rescoring_lm
    is_open = vocabulary.subwords is not None
    cuts = load_split(
        config.corpus,
        config.split,
        vocabulary.real_words,
        spelling=spelling,
        open_vocabulary=is_open,
    )
    inputs = [checkpoint, config.corpus.root]
    outputs = run_outputs(config.out, f"eval {config.corpus.name}", inputs, config.overwrite)
    outputs.same_as(config.checkpoint, config.corpus.root)  # if that is the folder of a run
    outputs.also_reading(config.supervision, config.rescore_lm)
    outputs.reserve(*(split + suffix for suffix in HYPOTHESIS_SUFFIXES))
    report_outputs(config.out, config.overwrite)
    supervision = None
    if config.supervision is not None:
        transcripts = read_transcripts(Path(config.supervision), config.corpus.encoding)
        supervision = {name: " ".join(words) for name, words in transcripts.items()}
    start = Cost.clock()
    lattices = None if config.lattices is None else system.lattices(cuts, supervision)
    if lattices is None:
        hypotheses = system.transcribe_cuts(cuts, supervision=supervision)
    else:
        hypotheses = system.within_grammar(system.read(lattices), cuts)
    cost, errors = start.elapsed(), hypothesis_errors(cuts, hypotheses, spelling)

    name = _name_in_results(checkpoint.resolve().name, outputs)
    renewed = [] if lattices is None else [f"{glob.escape(split)}-lattices/*"]
    with outputs.staging(renewed, keeps=True) as folder:
        write_hypotheses(folder, split, cuts, hypotheses, spelling)
        write_analysis(folder, name, split, cuts, hypotheses, spelling)
        if config.lattices and lattices is not None:
            _write_lattices(folder / f"{split}-lattices", config.lattices, system, lattices)
    systems = {name: {split: split_figures(cuts, errors, cost)}}
    record(outputs.folder, systems=systems, models={name: {"evaluated_by": outputs.names}})
    record_run(outputs.folder, config)
    write_report(outputs.folder, config.overwrite)
    print(format_systems(systems))


def _name_in_results(name: str, outputs: Outputs) -> str:
    """Return the checkpoint's name, with a number if the results give that to another system."""
    models = read_results(outputs.folder).get("models", {})

    def is_free(candidate: str) -> bool:
        commands = models.get(candidate, {"evaluated_by": outputs.names}).get("evaluated_by", [])
        return not set(commands).isdisjoint(outputs.names)

    return next(filter(is_free, chain([name], (f"{name}-{number}" for number in count(2)))))


def _write_lattices(
    folder: Path, kind: str, system: LatticeRecogniser, lattices: Mapping[str, Lattice]
) -> None:
    whole, reader = system.reader.in_words(lattices.values(), repeat(system.weights))
    in_words = dict(zip(lattices, whole, strict=True))
    write_lattices(folder, kind, in_words, system.weights, reader.words, reader.frame_shift)
