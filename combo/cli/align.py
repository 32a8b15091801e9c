"""``combo align``: find the times of the words and phones of a split's transcripts.

This is forced alignment, as Kaldi's ``get_train_ctm.sh`` or the Montreal Forced Aligner does it. It
writes a CTM file of words and one of phones, a TextGrid for each utterance, and a list of the
stretches that did not align.
"""

import glob
from collections.abc import Mapping, Sequence
from pathlib import Path

from lhotse import MonoCut

from combo.audio.pieces import is_long
from combo.checkpoints.loading import load
from combo.checkpoints.runs import find_checkpoint
from combo.common.errors import ComboError
from combo.common.files import file_stems, write_text
from combo.common.outputs import Outputs
from combo.config.verbs import AlignConfig
from combo.corpus.loading import load_split
from combo.outputs.annotations import (
    AnnotatedRecording,
    group_by_recording,
    report_unaligned,
    turns_of,
    write_annotations,
    write_textgrid,
)
from combo.outputs.nist import format_recording_ctm
from combo.scoring.hypotheses import Hypothesis, format_ctm
from combo.system.transcript_alignment import Timing


def run(config: AlignConfig) -> None:
    """Align a split, and write the times into ``out``."""
    checkpoint, split = find_checkpoint(config.checkpoint), config.split
    inputs = [checkpoint, config.corpus.root]
    outputs = Outputs(config.out, f"align {config.corpus.name}", inputs, config.overwrite)
    outputs.same_as(config.checkpoint, config.corpus.root)  # It may be the folder of a run.
    outputs.also_reading(*config.corpus.files())
    outputs.reserve(f"{split}.words.ctm", f"{split}.phones.ctm")

    system = load(checkpoint, config.device, config.search.engine)
    known_words, spelling = system.vocabulary.whole_words, system.vocabulary.spelling
    cuts = list(load_split(config.corpus, split, known_words, whole=True, spelling=spelling))
    timings = system.align(cuts)
    unaligned_file = f"{split}.unaligned.txt"
    stretches = ((cut, timings[cut.id].unaligned) for cut in cuts)
    unaligned = report_unaligned(outputs.folder / unaligned_file, stretches)
    aligned = [cut for cut in cuts if timings[cut.id].words]
    if not aligned:
        outputs.write(unaligned_file, unaligned)
        raise ComboError(f"Nothing in {split} aligns. Check that the transcripts match the audio.")

    with outputs.staging([f"{glob.escape(split)}-textgrids/*"]) as folder:
        write_text(folder / unaligned_file, unaligned)
        for unit in ("words", "phones"):
            write_text(folder / f"{split}.{unit}.ctm", _ctm(aligned, timings, unit, config.times))
        _write_utterances(folder / f"{split}-textgrids", aligned, timings)
        subfolder, recordings = f"{split}-recordings", _recordings(aligned, timings)
        for file_format in config.formats:
            home = outputs.folder / subfolder
            write_annotations(folder / subfolder, file_format, recordings, home=home)
    words = sum(len(timing.words) for timing in timings.values())
    print(f"{outputs.folder}: {words} words aligned, in {len(aligned)} of {len(cuts)} utterances")


def _ctm(cuts: Sequence[MonoCut], timings: Mapping[str, Timing], unit: str, times: str) -> str:
    """Return the CTM of ``unit``, which is words or phones, with times as ``times`` asks."""
    spans = {cut.id: getattr(timings[cut.id], unit) for cut in cuts}
    if times == "recording":
        return format_recording_ctm(cuts, spans)
    return format_ctm({name: Hypothesis(units) for name, units in spans.items()})


def _write_utterances(folder: Path, cuts: Sequence[MonoCut], timings: Mapping[str, Timing]) -> None:
    for cut, stem in zip(cuts, file_stems(cut.id for cut in cuts), strict=True):
        tiers = {"words": timings[cut.id].words, "phones": timings[cut.id].phones}
        write_textgrid(folder / f"{stem}.TextGrid", tiers, cut.start, cut.duration)


def _recordings(cuts: Sequence[MonoCut], timings: Mapping[str, Timing]) -> list[AnnotatedRecording]:
    """Return each recording's turns. A timed utterance is one, and a long one has its phrases."""
    turns = []
    for cut in cuts:
        timing = timings[cut.id]
        is_one_turn = not is_long(cut, untimed=True)
        turns.append((cut, turns_of(cut, timing.words, timing.phones, is_one_turn)))
    return group_by_recording(turns)
