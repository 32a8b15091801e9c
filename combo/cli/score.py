"""``combo score``"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from combo.config.corpus import noise_patterns
from combo.config.verbs import ScoreConfig
from combo.language.orthography import choose_spelling
from combo.scoring.errors import ErrorCounts
from combo.scoring.files import FileErrors, file_errors, file_groups, on_same_words
from combo.scoring.references import TranscriptFile, read_both
from combo.scoring.significance import compare, difference_figures, wer_interval


def run(config: ScoreConfig) -> None:
    trained, vocabulary = None, None
    if config.checkpoint:
        from combo.checkpoints.loading import (
            load,  # loads every model's module, which takes a while
        )

        known = load(config.checkpoint, "cpu").vocabulary
        trained, vocabulary = known.spelling, known.real_words
    spelling, noise = choose_spelling(config, trained, prefix=""), noise_patterns(config.noise)

    def scored(name: str) -> tuple[TranscriptFile, FileErrors]:
        paths = [Path(each).expanduser() for each in (config.ref, name)]
        readings = [config.reading("ref"), config.reading("hyp")]
        said, recognised = read_both(paths, [config.ref_format, config.hyp_format], readings)
        return said, file_errors(said, recognised, spelling, vocabulary, noise)

    reference, errors = scored(config.hyp)
    words, characters = (sum(each.values(), ErrorCounts()) for each in errors)
    figures: dict[str, Any] = {**words.as_dict(), "cer": characters.wer}
    lines = [_line("WER", words, "words"), _line("CER", characters, "characters")]
    if config.interval or config.baseline or config.utt2spk:
        utt2spk = Path(config.utt2spk).expanduser() if config.utt2spk else None
        groups = file_groups(reference, errors.words, utt2spk, config.encoding)
        low, high = wer_interval(errors.words, groups=groups).rounded()
        figures |= {"interval": [low, high], "resampled": groups.unit}
        units = f"{len(set(groups.names.values()))} {groups.unit}"
        lines.append(f"The WER's 95% interval, over {units}: {low:.2f} to {high:.2f}")
    if config.baseline:
        pairs = zip(scored(config.baseline)[1], errors, strict=True)
        changes = (compare(*on_same_words(*pair), groups=groups) for pair in pairs)
        difference = figures["difference"] = difference_figures(*changes)
        lines += [_change(difference, "wer", ""), _change(difference, "cer", "cer_")]
    print(json.dumps(figures) if config.format == "json" else "\n".join(lines))


def _line(name: str, counts: ErrorCounts, unit: str) -> str:
    kinds = f"{counts.substitutions} sub, {counts.deletions} del, {counts.insertions} ins"
    return f"{name} {counts.wer:.2f}% ({counts.errors} errors in {counts.words} {unit}: {kinds})"


def _change(difference: Mapping[str, Any], rate: str, prefix: str) -> str:
    low, high = difference[f"{prefix}interval"]
    points = f"{difference[rate]:+.2f} points ({low:+.2f} to {high:+.2f})"
    line = f"{rate.upper()} against the baseline: {points}"
    if f"{prefix}gain" not in difference:
        return line
    low, high = difference[f"{prefix}gain_interval"]
    return f"{line}, a gain of {difference[f'{prefix}gain']:+.1f}% ({low:+.1f} to {high:+.1f})"
