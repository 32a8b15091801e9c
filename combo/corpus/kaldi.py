"""Kaldi data directories: ``wav.scp`` and ``text``, with optional ``segments`` and ``utt2spk``."""

import math
import re
from dataclasses import replace
from pathlib import Path

from lhotse import AudioSource

from combo.corpus.config import CorpusConfig
from combo.corpus.faults import Faults, report
from combo.corpus.text import Row, read_table
from combo.corpus.utterances import Utterance, locate_audio, pipe_source

_ARCHIVE_OFFSET = re.compile(r"\.ark:\d+$")


def read_data_directory(folder: Path, config: CorpusConfig) -> list[Utterance]:
    """The utterances of a data directory, whose files may be in any order."""
    with Faults() as faults:

        def table(name: str) -> dict[str, Row]:
            with faults.collecting():
                return read_table(folder / name, config.encoding, faults)
            return {}

        sources = {
            key: _source(row, folder, config, faults) for key, row in table("wav.scp").items()
        }
        if (folder / "segments").exists():
            utterances = _segments(table("segments"), sources, faults)
        else:
            utterances = {
                key: Utterance(key, place, source) for key, (source, place) in sources.items()
            }
        for key, row in table("text").items():
            utterance = utterances.get(key, Utterance(key, row.place, audio=None))
            utterances[key] = replace(utterance, text=row.value)
        speakers = table("utt2spk") if (folder / "utt2spk").exists() else {}
        speakers = speakers or (_invert(table("spk2utt")) if (folder / "spk2utt").exists() else {})
    strays = [key for key in speakers if key not in utterances]
    report(f"{folder}: ids that have a speaker but no audio or transcript", strays)
    return [
        replace(utterance, speaker=speakers[key].value) if key in speakers else utterance
        for key, utterance in utterances.items()
    ]


def _source(
    row: Row, folder: Path, config: CorpusConfig, faults: Faults
) -> tuple[AudioSource, str]:
    if row.value.endswith("|"):
        return pipe_source(row.value[:-1].strip(), row.place, config, faults), row.place
    if not row.value:
        faults.add(row.place, "expected `<id> <audio file>`")
    elif _ARCHIVE_OFFSET.search(row.value):
        faults.add(row.place, "audio inside a Kaldi archive cannot be read. Use a wav-copy pipe")
    return locate_audio(row.value, folder), row.place


def _segments(
    rows: dict[str, Row], sources: dict[str, tuple[AudioSource, str]], faults: Faults
) -> dict[str, Utterance]:
    utterances = {}
    for key, row in rows.items():
        try:
            recording_id, start, end, channel = _parse_segment(row.value)
        except ValueError:
            faults.add(
                row.place,
                "expected `<utterance> <recording> <start> <end> [channel]`, in seconds and with "
                f"the end after the start or -1, not `{key} {row.value[:80]}`",
            )
            continue
        source = sources[recording_id][0] if recording_id in sources else None
        utterances[key] = Utterance(
            key, row.place, source, recording_id=recording_id, start=start, end=end, channel=channel
        )
    used = {utterance.recording_id for utterance in utterances.values()}
    unused = [f"{key} ({place})" for key, (_, place) in sources.items() if key not in used]
    report("Recordings that no segment uses", unused)
    return utterances


def _parse_segment(value: str) -> tuple[str, float, float | None, int | None]:
    recording_id, first, last, *rest = value.split()
    start, end = float(first), float(last)
    if len(rest) > 1 or not (0 <= start < math.inf and (start <= end or end == -1)):
        raise ValueError
    return recording_id, start, None if end == -1 else end, int(rest[0]) if rest else None


def _invert(spk2utt: dict[str, Row]) -> dict[str, Row]:
    return {
        key: Row(speaker, row.place)
        for speaker, row in spk2utt.items()
        for key in row.value.split()
    }
