"""``combo transcribe``"""

from pathlib import Path

from lhotse import CutSet

from combo.checkpoints.loading import load
from combo.cli.config.transcribe import TranscribeConfig
from combo.common.outputs import Outputs
from combo.corpus.bare_audio import cuts_from_audio
from combo.scoring.hypotheses import format_ctm, format_json, format_text
from combo.system.recogniser import Recogniser

_FORMATS = {"text": format_text, "ctm": format_ctm, "json": format_json}


def run(config: TranscribeConfig) -> None:
    system = load(config.checkpoint, config.device, config.search.engine)
    cuts = cuts_from_audio(Path(config.audio), config.channel)
    if config.out is None:
        print(_FORMATS[config.format](system.transcribe_cuts(cuts, config.nbest)), end="")
    else:
        _write_files(config, Path(config.out).expanduser(), system, cuts)


def _write_files(config: TranscribeConfig, out: Path, system: Recogniser, cuts: CutSet) -> None:
    from combo.scoring.annotation_files import annotation_paths, write_annotations
    from combo.scoring.recordings import by_recording, turns_of

    outputs = Outputs(out, "transcribe", [config.checkpoint, config.audio], config.overwrite)
    paths = annotation_paths(out, config.format, [cut.recording_id for cut in cuts])
    outputs.reserve(*(path.name for path in paths))
    hypotheses = system.transcribe_cuts(cuts)
    recordings = by_recording((cut, turns_of(cut, hypotheses[cut.id].words)) for cut in cuts)
    with outputs.staging() as folder:
        write_annotations(folder, config.format, recordings, home=out)
    words = sum(len(each.words) for each in hypotheses.values())
    print(f"{out}: {words} words, in {len(recordings)} file{'s' * (len(recordings) != 1)}")
