"""``combo.align_files``: add tiers of words and phones to a user's own ELAN files and TextGrids."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from lhotse import MonoCut

from combo.api.drafts import Checkpoint, opened, require_paths
from combo.common.errors import Faults, input_error, require
from combo.common.files import write_text
from combo.common.outputs import Outputs
from combo.config.corpus import CorpusConfig, corpus_config
from combo.corpus.annotated_files import (
    format_of,
    list_annotated,
    read_annotated,
    read_transcribed,
    source_of,
    tiers_of_cuts,
)
from combo.formats.base import Tier
from combo.outputs.annotations import ALIGNMENT, Turn, report_unaligned, turns_of
from combo.outputs.user_files import EditedFile, without_outputs
from combo.system.recogniser import Recogniser
from combo.system.transcript_alignment import Timing

_UNALIGNED = "unaligned.txt"
# These are the settings of a corpus that bear on reading some ELAN files or TextGrids.
_READING_KEYS = ("tiers", "encoding", "channel", "noise", "notation")


def align_files(
    system: Checkpoint,
    files: str | PathLike[str],
    out: str | PathLike[str],
    *,
    overwrite: bool = False,
    **keys: Any,
) -> list[Path]:
    """Copy ELAN files or TextGrids into a folder, with tiers of their words and phones added.

    This is ``combo align audio=FILES``. All else in each file stays as it is, and the stretches
    that do not align are listed in ``unaligned.txt``.

    Args:
        system: A recogniser, or anything that ``combo.load`` opens, such as the folder of a run.
        files: An ELAN file or a TextGrid, or a folder of them. Nothing there is changed.
        out: The folder that gets the copies.
        overwrite: Whether to replace, and keep a copy of, files that this call did not write.
        **keys: The settings of ``corpus.*`` that say how to read them: ``tiers``, ``encoding``,
            ``channel``, ``noise`` and ``notation``.

    Returns:
        The copies.

    Raises:
        ComboError: A file has faults or would be lost, its tiers are unclear, or nothing aligns.

    Example::

        combo.align_files("exp", "interview.eaf", "aligned", tiers="tx")
    """
    require_paths(files=files, out=out)
    config = corpus_config(keys)
    checkpoint = system if isinstance(system, str | PathLike) else None
    outputs = Outputs(out, "align", [checkpoint, files], overwrite)
    return add_alignments(opened(system), Path(files).expanduser(), None, config, outputs)


def add_alignments(
    recogniser: Recogniser, path: Path, format: str | None, config: CorpusConfig, outputs: Outputs
) -> list[Path]:
    """Do :func:`align_files` for the files in ``format``, or with None for those in either."""
    for key in vars(config):
        is_used = key in _READING_KEYS or config.is_default(key)
        require(is_used, f"corpus.{key} does not apply to files that are aligned by their path.")
    files = without_outputs(list_annotated(path, format), path, outputs)
    if not files:
        cause = f"there is no {format or 'ELAN file or TextGrid'} here"
        raise input_error(path, f"{cause}. Give any other transcripts as corpus.root=DIR")
    base = path if path.is_dir() else path.parent
    outputs.also_reading(*files)
    outputs.reserve(*(file.relative_to(base).as_posix() for file in files))

    edited: dict[Path, EditedFile] = {}
    vocabulary, stretches = recogniser.vocabulary, []
    for kind in dict.fromkeys(map(format_of, files)):  # A corpus would read only one of the two.
        of_kind = [file for file in files if format_of(file) == kind]
        cuts = read_transcribed(path, of_kind, config, vocabulary.whole_words, vocabulary.spelling)
        timings = recogniser.align(cuts)
        stretches += [(cut, timings[cut.id].unaligned) for cut in cuts]
        edited |= with_alignments(path, [c for c in cuts if timings[c.id].words], timings, config)
    unaligned = report_unaligned(outputs.folder / _UNALIGNED, stretches)
    with outputs.staging() as folder:
        write_text(folder / _UNALIGNED, unaligned)
        for file, copy in edited.items():
            name = file.relative_to(base)
            copy.write(folder / name, (outputs.folder / name).parent)
    require(edited, f"Nothing in {path} aligns. Check that the transcripts match the audio.")
    return [outputs.folder / file.relative_to(base) for file in edited]


def with_alignments(
    path: Path, cuts: Sequence[MonoCut], timings: Mapping[str, Timing], config: CorpusConfig
) -> dict[Path, EditedFile]:
    """Return the files that some cuts were read from, each with its tiers of words and phones.

    Args:
        path: The one file, or the folder that holds the files and their recordings.
        cuts: Each comes from an ELAN file or a TextGrid.
    """
    cuts_by_file = defaultdict(list)
    for cut in cuts:
        cuts_by_file[source_of(cut)].append(cut)
    with Faults() as faults:
        annotated = read_annotated(path, list(cuts_by_file), config, faults)
    edited = {}
    for match in annotated.matches:
        file = EditedFile(match, annotated.recordings, config.encoding)
        own_cuts = cuts_by_file[file.path]
        turns: dict[Tier, list[Turn]] = defaultdict(list)
        for cut, tier in zip(own_cuts, tiers_of_cuts(match, own_cuts), strict=True):
            timing = timings[cut.id]
            turns[tier] += turns_of(cut, timing.written, timing.phones, whole=True)
        for tier in filter(turns.__contains__, match.transcript.tiers):
            file.add_below(tier, turns[tier], ALIGNMENT)
        edited[file.path] = file
    return edited
