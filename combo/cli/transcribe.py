"""``combo transcribe``"""

from pathlib import Path

from combo.checkpoint import load
from combo.cli.config.transcribe import TranscribeConfig
from combo.corpus.loading import cuts_from_audio
from combo.scoring.hypotheses import format_ctm, format_json, format_text

_FORMATS = {"text": format_text, "ctm": format_ctm, "json": format_json}


def run(config: TranscribeConfig) -> None:
    system = load(config.checkpoint, config.device, config.search.engine)
    cuts = cuts_from_audio(Path(config.audio), config.channel)
    print(_FORMATS[config.format](system.transcribe_cuts(cuts, config.nbest)), end="")
