"""``combo align``"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from lhotse import MonoCut

from combo.checkpoints.loading import load
from combo.cli.config.align import AlignConfig
from combo.common.errors import require
from combo.common.files import atomic_folder, file_stems, write_text
from combo.corpus.loading import load_split
from combo.corpus.pieces import is_long
from combo.scoring.annotation_files import write_annotations
from combo.scoring.hypotheses import Hypothesis, format_ctm
from combo.scoring.recordings import by_recording, turns_of
from combo.scoring.stm import format_recording_ctm
from combo.scoring.textgrids import write_textgrid
from combo.scoring.unaligned import report_unaligned
from combo.system.system import single_systems
from combo.timing.transcripts import Timing, time_transcripts


def run(config: AlignConfig) -> None:
    out, split = Path(config.out).expanduser(), config.split
    system = single_systems(load(config.checkpoint, config.device, config.search.engine))[0]
    known, spelling = system.vocabulary.real_words, system.vocabulary.spelling
    cuts = list(load_split(config.corpus, split, known, whole=True, spelling=spelling))
    out.mkdir(parents=True, exist_ok=True)
    timings = time_transcripts(system, cuts)
    report_unaligned(out / f"{split}.unaligned.txt", ((c, timings[c.id].unaligned) for c in cuts))
    aligned = [cut for cut in cuts if timings[cut.id].words]
    require(aligned, f"Nothing in {split} aligns. Check that the transcripts match the audio.")
    for unit in ("words", "phones"):
        write_text(out / f"{split}.{unit}.ctm", _ctm(aligned, timings, unit, config.times))
    _write_utterances(out / f"{split}-textgrids", aligned, timings)
    for format in config.formats:
        _write_recordings(out / f"{split}-recordings", format, aligned, timings)
    words = sum(len(timing.words) for timing in timings.values())
    print(f"{out}: {words} words aligned, in {len(aligned)} of {len(cuts)} utterances")


def _ctm(cuts: Sequence[MonoCut], timings: Mapping[str, Timing], unit: str, times: str) -> str:
    timed = {cut.id: getattr(timings[cut.id], unit) for cut in cuts}
    if times == "recording":
        return format_recording_ctm(cuts, timed)
    return format_ctm({name: Hypothesis(each) for name, each in timed.items()})


def _write_utterances(path: Path, cuts: Sequence[MonoCut], timings: Mapping[str, Timing]) -> None:
    with atomic_folder(path) as folder:
        for cut, stem in zip(cuts, file_stems(cut.id for cut in cuts), strict=True):
            tiers = {"words": timings[cut.id].words, "phones": timings[cut.id].phones}
            write_textgrid(folder / f"{stem}.TextGrid", tiers, cut.start, cut.duration)


def _write_recordings(
    folder: Path, format: str, cuts: Sequence[MonoCut], timings: Mapping[str, Timing]
) -> None:
    """An utterance that the corpus has timed keeps its span. A long one is shown in phrases."""
    turns = []
    for cut in cuts:
        timing, whole = timings[cut.id], not is_long(cut, untimed=True)
        turns.append((cut, turns_of(cut, timing.words, timing.phones, whole)))
    write_annotations(folder, format, by_recording(turns))
