"""``combo eval``"""

from itertools import repeat
from pathlib import Path

from combo.checkpoints.loading import find_checkpoint, load
from combo.cli.config.eval import EvalConfig
from combo.common.cost import Cost
from combo.common.errors import require
from combo.corpus.loading import load_split
from combo.experiment.analysis import write_analysis
from combo.experiment.results import (
    hypothesis_errors,
    read_results,
    record,
    record_run,
    split_figures,
    write_hypotheses,
)
from combo.report.page import write_report
from combo.report.tables import format_systems
from combo.scoring.hypotheses import read_transcripts
from combo.scoring.lattice_files import write_lattices
from combo.system.recogniser import LatticeRecogniser
from combo.system.rescoring import read_rescoring_lm
from combo.system.system import single_systems


def run(config: EvalConfig) -> None:
    out, checkpoint = Path(config.out).expanduser(), find_checkpoint(config.checkpoint)
    name, system = checkpoint.resolve().name, load(checkpoint, config.device, config.search.engine)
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
    out.mkdir(parents=True, exist_ok=True)
    read_results(out)  # refuses a file that could not be added to, before any work
    supervision = None
    if config.supervision is not None:
        transcripts = read_transcripts(Path(config.supervision), config.corpus.encoding)
        supervision = {name: " ".join(words) for name, words in transcripts.items()}
    start = Cost.clock()
    if config.lattices is None:
        hypotheses, cost = system.transcribe_cuts(cuts, supervision=supervision), start.elapsed()
    else:
        lattices = system.lattices(cuts, supervision)
        hypotheses, cost = system.read(lattices), start.elapsed()
        whole, reader = system.reader.in_words(lattices.values(), repeat(system.weights))
        lattices = dict(zip(lattices, whole, strict=True))
        units = (system.weights, reader.words, reader.frame_shift)
        write_lattices(out / f"{config.split}-lattices", config.lattices, lattices, *units)
    errors = hypothesis_errors(cuts, hypotheses, spelling)
    systems = {name: {config.split: split_figures(cuts, errors, cost)}}
    write_hypotheses(out, config.split, cuts, hypotheses, spelling)
    write_analysis(out, name, config.split, cuts, hypotheses, spelling)
    record(out, systems=systems)
    record_run(out, config)
    write_report(out)
    print(format_systems(systems))
