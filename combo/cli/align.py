"""``combo align``"""

import glob
from collections.abc import Mapping, Sequence
from pathlib import Path

from lhotse import MonoCut

from combo.audio.samples import is_long
from combo.checkpoints.loading import load
from combo.checkpoints.runs import find_checkpoint
from combo.common.errors import ComboError
from combo.common.files import file_stems, write_text
from combo.common.outputs import Outputs
from combo.config.verbs import AlignConfig
from combo.corpus.loading import load_split
from combo.long_audio.alignment import Timing, time_transcripts
from combo.outputs.annotations import (
    Annotated,
    by_recording,
    report_unaligned,
    turns_of,
    write_annotations,
    write_textgrid,
)
from combo.outputs.nist import format_recording_ctm
from combo.scoring.hypotheses import Hypothesis, format_ctm
from combo.system.system import single_systems


def run(config: AlignConfig) -> None:
    checkpoint, split = find_checkpoint(config.checkpoint), config.split
    inputs = [checkpoint, config.corpus.root]
    outputs = Outputs(config.out, f"align {config.corpus.name}", inputs, config.overwrite)
    outputs.same_as(config.checkpoint, config.corpus.root)  # if that is the folder of a run
    outputs.also_reading(*config.corpus.files())
    outputs.reserve(f"{split}.words.ctm", f"{split}.phones.ctm")
    system = single_systems(load(checkpoint, config.device, config.search.engine))[0]
    known, spelling = system.vocabulary.real_words, system.vocabulary.spelling
    cuts = list(load_split(config.corpus, split, known, whole=True, spelling=spelling))
    timings, unaligned = time_transcripts(system, cuts), f"{split}.unaligned.txt"
    stretches = ((cut, timings[cut.id].unaligned) for cut in cuts)
    listed = report_unaligned(outputs.folder / unaligned, stretches)
    aligned = [cut for cut in cuts if timings[cut.id].words]
    if not aligned:
        outputs.write(unaligned, listed)
        raise ComboError(f"Nothing in {split} aligns. Check that the transcripts match the audio.")
    with outputs.staging([f"{glob.escape(split)}-textgrids/*"]) as folder:
        write_text(folder / unaligned, listed)
        for unit in ("words", "phones"):
            write_text(folder / f"{split}.{unit}.ctm", _ctm(aligned, timings, unit, config.times))
        _write_utterances(folder / f"{split}-textgrids", aligned, timings)
        name, recordings = f"{split}-recordings", _recordings(aligned, timings)
        for format in config.formats:
            write_annotations(folder / name, format, recordings, home=outputs.folder / name)
    words = sum(len(timing.words) for timing in timings.values())
    print(f"{outputs.folder}: {words} words aligned, in {len(aligned)} of {len(cuts)} utterances")


def _ctm(cuts: Sequence[MonoCut], timings: Mapping[str, Timing], unit: str, times: str) -> str:
    timed = {cut.id: getattr(timings[cut.id], unit) for cut in cuts}
    if times == "recording":
        return format_recording_ctm(cuts, timed)
    return format_ctm({name: Hypothesis(each) for name, each in timed.items()})


def _write_utterances(folder: Path, cuts: Sequence[MonoCut], timings: Mapping[str, Timing]) -> None:
    for cut, stem in zip(cuts, file_stems(cut.id for cut in cuts), strict=True):
        tiers = {"words": timings[cut.id].words, "phones": timings[cut.id].phones}
        write_textgrid(folder / f"{stem}.TextGrid", tiers, cut.start, cut.duration)


def _recordings(cuts: Sequence[MonoCut], timings: Mapping[str, Timing]) -> list[Annotated]:
    """An utterance that the corpus has timed keeps its span. A long one is shown in phrases."""
    turns = []
    for cut in cuts:
        timing, whole = timings[cut.id], not is_long(cut, untimed=True)
        turns.append((cut, turns_of(cut, timing.words, timing.phones, whole)))
    return by_recording(turns)
