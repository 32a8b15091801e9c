"""``combo score``"""

import json
from pathlib import Path

from combo.cli.config.score import ScoreConfig
from combo.corpus.config import noise_patterns
from combo.corpus.orthography.settings import choose_spelling
from combo.scoring.errors import ErrorCounts
from combo.scoring.file_errors import file_errors
from combo.scoring.file_formats import read_both


def run(config: ScoreConfig) -> None:
    paths = [Path(name).expanduser() for name in (config.ref, config.hyp)]
    reference, hypothesis = read_both(
        paths, [config.ref_format, config.hyp_format], config.encoding
    )
    trained, vocabulary = None, None
    if config.checkpoint:
        from combo.checkpoints.loading import (
            load,  # loads every model's module, which takes a while
        )

        known = load(config.checkpoint, "cpu").vocabulary
        trained, vocabulary = known.spelling, known.real_words
    spelling, noise = choose_spelling(config, trained, prefix=""), noise_patterns(config.noise)
    words, characters = file_errors(reference, hypothesis, spelling, vocabulary, noise)
    if config.format == "json":
        print(json.dumps(words.as_dict() | {"cer": characters.wer}))
    else:
        print(_line("WER", words, "words"), _line("CER", characters, "characters"), sep="\n")


def _line(name: str, counts: ErrorCounts, unit: str) -> str:
    kinds = f"{counts.substitutions} sub, {counts.deletions} del, {counts.insertions} ins"
    return f"{name} {counts.wer:.2f}% ({counts.errors} errors in {counts.words} {unit}: {kinds})"
