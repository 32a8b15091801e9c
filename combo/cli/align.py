"""``combo align``: find the times of the words and phones of a split's transcripts.

This is forced alignment, as Kaldi's ``get_train_ctm.sh`` or the Montreal Forced Aligner does it. It
writes a CTM file of words and one of phones, a TextGrid for each utterance, and a list of the
stretches that did not align. Words keep the capitals and the punctuation of their transcript. A
user's own ELAN file or TextGrid is copied, and gains tiers of words and phones.
"""

import glob
from collections.abc import Mapping, Sequence
from pathlib import Path

from lhotse import MonoCut

from combo.api.alignment import add_alignments, with_alignments
from combo.audio.pieces import is_long
from combo.checkpoints.loading import load
from combo.checkpoints.runs import find_checkpoint
from combo.common.errors import ComboError
from combo.common.files import file_stems, write_text
from combo.common.outputs import Outputs
from combo.config.corpus import CorpusConfig
from combo.config.verbs import AlignConfig
from combo.corpus.annotated_files import format_of, source_of
from combo.corpus.loading import load_split
from combo.corpus.transcripts import written_text
from combo.outputs.annotations import (
    ALIGNMENT,
    Turn,
    annotation_paths,
    group_by_recording,
    report_unaligned,
    turns_of,
    write_annotation,
)
from combo.outputs.nist import format_recording_ctm
from combo.outputs.textgrid import write_textgrid
from combo.scoring.hypotheses import Hypothesis, format_ctm
from combo.system.transcript_alignment import Timing


def run(config: AlignConfig) -> None:
    """Align a split or the files at ``audio``, and write the times into ``out``."""
    if config.audio is None:
        _align_split(config)
        return
    outputs = Outputs(config.out, "align", [config.checkpoint, config.audio], config.overwrite)
    system = load(config.checkpoint, config.device, config.search.engine)
    file_format, path = next(iter(config.formats), None), Path(config.audio).expanduser()
    count = len(add_alignments(system, path, file_format, config.corpus, outputs))
    print(
        f"{outputs.folder}: tiers of words and phones, in {count} file{'' if count == 1 else 's'}"
    )


def _align_split(config: AlignConfig) -> None:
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
        for unit, part in {"words": "written", "phones": "phones"}.items():
            write_text(folder / f"{split}.{unit}.ctm", _ctm(aligned, timings, part, config.times))
        _write_utterances(folder / f"{split}-textgrids", aligned, timings)
        staged, home = (parent / f"{split}-recordings" for parent in (folder, outputs.folder))
        for file_format in config.formats:
            _write_recordings(staged, home, file_format, aligned, timings, config.corpus)
    words = sum(len(timing.words) for timing in timings.values())
    print(f"{outputs.folder}: {words} words aligned, in {len(aligned)} of {len(cuts)} utterances")


def _ctm(cuts: Sequence[MonoCut], timings: Mapping[str, Timing], part: str, times: str) -> str:
    """Return the CTM of one ``part`` of the timings. A space inside a word becomes ``_``."""
    spans = {
        cut.id: [
            span._replace(text=span.text.replace(" ", "_"))
            for span in getattr(timings[cut.id], part)
        ]
        for cut in cuts
    }
    if times == "recording":
        return format_recording_ctm(cuts, spans)
    return format_ctm({name: Hypothesis(tuple(units)) for name, units in spans.items()})


def _write_utterances(folder: Path, cuts: Sequence[MonoCut], timings: Mapping[str, Timing]) -> None:
    for cut, stem in zip(cuts, file_stems(cut.id for cut in cuts), strict=True):
        tiers = {"words": timings[cut.id].written, "phones": timings[cut.id].phones}
        write_textgrid(folder / f"{stem}.TextGrid", tiers, cut.start, cut.duration)


def _write_recordings(
    folder: Path,
    home: Path,
    format: str,
    cuts: Sequence[MonoCut],
    timings: Mapping[str, Timing],
    corpus: CorpusConfig,
) -> None:
    """Write a file for each recording: a copy of the user's own in this format, or a new one."""
    from_files = [cut for cut in cuts if corpus.root and format_of(source_of(cut)) == format]
    root = Path(corpus.root or "").expanduser()
    copies = with_alignments(root, from_files, timings, corpus) if from_files else {}
    ids = {source_of(cut): cut.recording_id for cut in from_files}
    others = (cut for cut in cuts if source_of(cut) not in copies)
    recordings = group_by_recording((cut, _turns(cut, timings[cut.id])) for cut in others)
    names = [*(ids[file] for file in copies), *(recording.name for recording in recordings)]
    paths = annotation_paths(folder, format, names)
    for path, copy in zip(paths, copies.values(), strict=False):
        copy.write(path, home)
    for path, recording in zip(paths[len(copies) :], recordings, strict=True):
        write_annotation(path, format, recording, home, ALIGNMENT)


def _turns(cut: MonoCut, timing: Timing) -> list[Turn]:
    """Return the one turn of a timed utterance, or the phrases of a long one."""
    if is_long(cut, untimed=True):
        return turns_of(cut, timing.written, timing.phones)
    (turn,) = turns_of(cut, timing.written, timing.phones, whole=True)
    return [turn._replace(transcript=" ".join(written_text(cut).split()))]
