"""The speakers and recordings of a reference file, which its intervals resample."""

from collections.abc import Mapping
from pathlib import Path

from combo.common.errors import abridge
from combo.corpus.faults import Faults, refusal
from combo.corpus.text import read_table
from combo.scoring.records import TIMED_FORMATS, TranscriptFile
from combo.scoring.significance import Counts, Groups, choose_groups


def file_groups(
    reference: TranscriptFile, counts: Counts, utt2spk: Path | None, encoding: str | None
) -> Groups:
    """``counts`` are by place in ``reference``. A Kaldi ``text`` has its lists beside it."""
    if reference.format == "annotations" and len(counts) == 1:
        cause = "an interval needs several recordings, since each is aligned whole. Give a folder"
        raise refusal(reference.path, cause)
    ids = {record.place: record.name for record in reference.records}
    speakers = {record.place: record.speaker for record in reference.records if record.speaker}
    recordings = ids if reference.format in TIMED_FORMATS else {}
    utt2spk, segments = utt2spk or _beside(reference, "utt2spk"), _beside(reference, "segments")
    if utt2spk is not None:
        speakers = _second_column(utt2spk, ids, encoding)
    if segments is not None:
        recordings = _second_column(segments, ids, encoding)
    return choose_groups(counts, speakers, recordings)


def _beside(reference: TranscriptFile, name: str) -> Path | None:
    path = reference.path.with_name(name)
    return path if reference.path.name == reference.format == "text" and path.is_file() else None


def _second_column(path: Path, ids: Mapping[str, str], encoding: str | None) -> dict[str, str]:
    with Faults() as faults:
        rows = read_table(path, encoding, faults)
    found = {name: row.value.split()[0] for name, row in rows.items() if row.value}
    if missing := [name for name in dict.fromkeys(ids.values()) if name not in found]:
        raise refusal(path, f"it says nothing of {abridge(missing)}")
    return {place: found[name] for place, name in ids.items()}
