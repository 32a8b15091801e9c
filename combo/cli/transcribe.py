"""``combo transcribe``"""

from collections.abc import Sequence
from pathlib import Path

from combo.checkpoints.loading import load
from combo.cli.config.transcribe import TranscribeConfig
from combo.cli.transcripts import Transcript, annotated, as_ctm, as_json, as_text
from combo.common.errors import ComboError
from combo.common.outputs import Outputs
from combo.corpus.bare_audio import BareAudio, read_bare_audio
from combo.corpus.faults import Faults, InputError
from combo.corpus.pieces import blocks
from combo.system.conversation import hypothesis_of
from combo.system.recogniser import Recogniser

_FORMATS = {"text": as_text, "ctm": as_ctm, "json": as_json}


def run(config: TranscribeConfig) -> None:
    system = load(config.checkpoint, config.device, config.search.engine)
    faults = Faults()
    files = read_bare_audio(Path(config.audio), config.channel, faults)
    if not files:
        raise InputError(*faults.found)
    if config.out is None:
        print(_FORMATS[config.format](_transcribe(system, files, config.nbest, faults)), end="")
    else:
        _write_files(config, Path(config.out).expanduser(), system, files, faults)
    if faults.found:
        listing = "".join(f"\n  {fault}" for fault in faults.found)
        raise ComboError(f"Some files were not transcribed. Any others were.{listing}")


def _transcribe(
    system: Recogniser, files: Sequence[BareAudio], nbest: int, faults: Faults
) -> list[Transcript]:
    """Transcribe the files, but for any with damage that only shows when all of it is read."""
    try:
        found = system.transcribe_cuts([cut for file in files for cut in file.cuts], nbest)
    except InputError:
        readable = [file for file in files if _is_readable(file, faults)]
        if len(readable) == len(files):
            raise
        return _transcribe(system, readable, nbest, faults)
    return [Transcript(file, hypothesis_of(file, found, nbest)) for file in files]


def _is_readable(file: BareAudio, faults: Faults) -> bool:
    with faults.collecting():
        for cut in file.cuts:
            for _ in blocks(cut):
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
    from combo.scoring.annotation_files import annotation_paths, write_annotations

    outputs = Outputs(out, "transcribe", [config.checkpoint, config.audio], config.overwrite)
    paths = annotation_paths(out, config.format, [file.recording.id for file in files])
    outputs.reserve(*(path.name for path in paths))
    transcripts = _transcribe(system, files, 1, faults)
    recordings = annotated(transcripts, as_subtitles=config.format == "srt")
    with outputs.staging() as folder:
        write_annotations(folder, config.format, recordings, home=out)
    words = sum(len(transcript.hypothesis.words) for transcript in transcripts)
    print(f"{out}: {words} words, in {len(recordings)} file{'s' * (len(recordings) != 1)}")
