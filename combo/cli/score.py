"""``combo score``"""

import json
from pathlib import Path

from combo.cli.config.score import ScoreConfig
from combo.scoring.ctm import read_ctm_transcripts
from combo.scoring.errors import score
from combo.scoring.hypotheses import read_transcripts

_LINE = "WER {wer:.2f}% ({errors} errors in {words} words: {sub} sub, {del} del, {ins} ins)"


def run(config: ScoreConfig) -> None:
    references = read_transcripts(Path(config.ref), config.encoding)
    is_ctm = config.hyp.lower().endswith((".ctm", ".ctm.gz"))
    read = read_ctm_transcripts if is_ctm else read_transcripts
    hypotheses = read(Path(config.hyp), config.encoding)
    counts = score(references, hypotheses).as_dict()
    print(json.dumps(counts) if config.format == "json" else _LINE.format_map(counts))
