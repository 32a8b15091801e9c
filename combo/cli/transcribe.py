"""``combo transcribe``: recognise audio files that have no corpus around them.

The words are printed as text, CTM or JSON, or written as a file for each recording that ELAN, Praat
or a media player opens. Every format shows the two sides of a call apart. A file that cannot be
read does not stop the others: it is listed at the end, and the command then fails.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from lhotse.utils import fastcopy

from combo.audio.channels import side_name
from combo.audio.pieces import read_in_blocks
from combo.checkpoints.loading import load
from combo.common.errors import ComboError, Faults, InputError
from combo.common.outputs import Outputs
from combo.config.verbs import TranscribeConfig
from combo.corpus.bare_audio import BareAudio, read_bare_audio
from combo.outputs.annotations import (
    AnnotatedRecording,
    Turn,
    annotation_paths,
    group_by_recording,
    turns_of,
    write_annotations,
)
from combo.scoring.hypotheses import (
    Hypothesis,
    Word,
    format_ctm,
    format_json,
    format_text,
    with_spaceless_ids,
)
from combo.system.recogniser import Conversation, Recogniser, file_hypothesis


class _Transcript(NamedTuple):
    """An audio file, and the words that were recognised in it."""

    audio: BareAudio
    hypothesis: Hypothesis

    @property
    def id(self) -> str:
        return self.audio.recording.id

    @property
    def sides(self) -> Mapping[int, Hypothesis]:
        """Return the hypothesis of each channel of a call. Any other file has none."""
        return self.hypothesis.sides if isinstance(self.hypothesis, Conversation) else {}


def run(config: TranscribeConfig) -> None:
    """Transcribe ``audio``, and print the words or write them into ``out``."""
    system = load(config.checkpoint, config.device, config.search.engine)
    faults = Faults()
    files = read_bare_audio(Path(config.audio), config.channel, faults)
    if not files:
        raise InputError(*faults.found)
    if config.out is None:
        formatter = {"text": _as_text, "ctm": _as_ctm, "json": _as_json}[config.format]
        print(formatter(_transcribe(system, files, config.nbest, faults)), end="")
    else:
        _write_files(config, Path(config.out).expanduser(), system, files, faults)
    if faults.found:
        listing = "".join(f"\n  {fault}" for fault in faults.found)
        raise ComboError(f"Some files were not transcribed. Any others were.{listing}")


def _transcribe(
    system: Recogniser, files: Sequence[BareAudio], nbest: int, faults: Faults
) -> list[_Transcript]:
    """Transcribe the files, but for any with damage that only shows when all of it is read."""
    try:
        hypotheses = system.transcribe_cuts([cut for file in files for cut in file.cuts], nbest)
    except InputError:
        readable = [file for file in files if _is_readable(file, faults)]
        if len(readable) == len(files):
            raise
        return _transcribe(system, readable, nbest, faults)
    return [_Transcript(file, file_hypothesis(file, hypotheses, nbest)) for file in files]


def _is_readable(file: BareAudio, faults: Faults) -> bool:
    """Read all of a file, and add to ``faults`` whatever is wrong with it."""
    with faults.collecting():
        for cut in file.cuts:
            for _ in read_in_blocks(cut):
                pass
        return True
    return False


def _write_files(
    config: TranscribeConfig,
    out: Path,
    system: Recogniser,
    files: Sequence[BareAudio],
    faults: Faults,
) -> None:
    """Transcribe the files, and write one of annotations for each into ``out``."""
    outputs = Outputs(out, "transcribe", [config.checkpoint, config.audio], config.overwrite)
    paths = annotation_paths(out, config.format, [file.recording.id for file in files])
    outputs.reserve(*(path.name for path in paths))
    transcripts = _transcribe(system, files, 1, faults)
    recordings = _annotated(transcripts, as_subtitles=config.format == "srt")
    with outputs.staging() as folder:
        write_annotations(folder, config.format, recordings, home=out)
    words = sum(len(transcript.hypothesis.words) for transcript in transcripts)
    noun = "file" if len(recordings) == 1 else "files"
    print(f"{out}: {words} words, in {len(recordings)} {noun}")


def _as_text(transcripts: Sequence[_Transcript]) -> str:
    """Return a line for each file, and for each side of a call with an id like call-channel0."""
    lines = {}
    file_ids = {transcript.id for transcript in transcripts}
    for transcript in transcripts:
        if not transcript.sides:
            lines[transcript.id] = transcript.hypothesis
        for channel, side in transcript.sides.items():
            name = f"{transcript.id}-channel{channel}"
            while name in file_ids:
                name += "_"
            lines[name] = side
    return format_text(lines)


def _as_ctm(transcripts: Sequence[_Transcript]) -> str:
    """Return a line for each word. The format counts the channels of a call from 1."""
    by_id = with_spaceless_ids({transcript.id: transcript for transcript in transcripts})
    parts = []
    for name, transcript in by_id.items():
        sides = transcript.sides or {0: transcript.hypothesis}
        for channel, side in sides.items():
            parts.append(format_ctm({name: side}, str(channel + 1)))
    return "".join(parts)


def _as_json(transcripts: Sequence[_Transcript]) -> str:
    """Return an entry for each file. That of a call has one for each of its ``sides`` too."""
    hypotheses = {transcript.id: transcript.hypothesis for transcript in transcripts}
    document = json.loads(format_json(hypotheses))
    for transcript in transcripts:
        if transcript.sides:
            sides = {str(channel): side for channel, side in transcript.sides.items()}
            document[transcript.id]["sides"] = json.loads(format_json(sides))
    return json.dumps(document, ensure_ascii=False, indent=2) + "\n"


def _annotated(transcripts: Sequence[_Transcript], as_subtitles: bool) -> list[AnnotatedRecording]:
    """Return the phrases of each recording, with each side of a call as a speaker."""
    return group_by_recording(
        (transcript.audio.cuts[0], _turns(transcript, as_subtitles)) for transcript in transcripts
    )


def _turns(transcript: _Transcript, as_subtitles: bool) -> list[Turn]:
    if not transcript.sides:
        return turns_of(transcript.audio.cuts[0], transcript.hypothesis.words)
    whole = fastcopy(transcript.audio.cuts[0], start=0.0)  # A side's times count from there.
    turns = [
        turn._replace(speaker=side_name(channel))
        for channel, side in transcript.sides.items()
        for turn in turns_of(whole, side.words)
    ]
    return [_with_name(turn) for turn in turns] if as_subtitles else turns


def _with_name(turn: Turn) -> Turn:
    """Put the speaker's name before a phrase, in one span, which stays one subtitle."""
    return turn._replace(words=[Word(f"{turn.speaker}: {turn.text}", turn.start, turn.end)])
