"""``combo score``: count the word and character errors of a file of hypotheses.

The counts are those of sclite. The interval and the comparison with a baseline come from a
bootstrap, as in Kaldi's ``compute-wer-bootci``.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from combo.config.corpus import noise_patterns
from combo.config.verbs import ScoreConfig
from combo.language.orthography import choose_spelling
from combo.scoring.errors import ErrorCounts
from combo.scoring.files import FileErrors, file_errors, file_groups, on_same_words
from combo.scoring.references import TranscriptFile, read_reference_and_hypothesis
from combo.scoring.significance import compare, difference_figures, wer_interval


def run(config: ScoreConfig) -> None:
    """Print the error rates, with their interval and the change from a baseline if asked."""
    trained_spelling, known_words = None, None
    if config.checkpoint:
        # This loads the modules of every kind of model, which takes a while.
        from combo.checkpoints.loading import load

        vocabulary = load(config.checkpoint, "cpu").vocabulary
        trained_spelling, known_words = vocabulary.spelling, vocabulary.whole_words
    spelling = choose_spelling(config, trained_spelling, prefix="")
    noise = noise_patterns(config.noise)

    def score_file(hypothesis_path: str) -> tuple[TranscriptFile, FileErrors]:
        paths = [Path(path).expanduser() for path in (config.ref, hypothesis_path)]
        readings = [config.reading("ref"), config.reading("hyp")]
        reference, hypotheses = read_reference_and_hypothesis(
            paths, [config.ref_format, config.hyp_format], readings
        )
        return reference, file_errors(reference, hypotheses, spelling, known_words, noise)

    reference, errors = score_file(config.hyp)
    words, characters = (sum(by_id.values(), ErrorCounts()) for by_id in errors)
    figures: dict[str, Any] = {**words.as_dict(), "cer": characters.wer}
    lines = [_rate_line("WER", words, "words"), _rate_line("CER", characters, "characters")]
    if config.interval or config.baseline or config.utt2spk:
        utt2spk = Path(config.utt2spk).expanduser() if config.utt2spk else None
        groups = file_groups(reference, errors.words, utt2spk, config.encoding)
        low, high = wer_interval(errors.words, groups=groups).rounded()
        figures |= {"interval": [low, high], "resampled": groups.unit}
        units = f"{len(set(groups.names.values()))} {groups.unit}"
        lines.append(f"The WER's 95% interval, over {units}: {low:.2f} to {high:.2f}")
    if config.baseline:
        _, baseline_errors = score_file(config.baseline)
        pairs = zip(baseline_errors, errors, strict=True)  # of words, and then of characters
        changes = (compare(*on_same_words(*pair), groups=groups) for pair in pairs)
        difference = difference_figures(*changes)
        figures["difference"] = difference
        lines += [_change_line(difference, "wer", ""), _change_line(difference, "cer", "cer_")]
    print(json.dumps(figures) if config.format == "json" else "\n".join(lines))


def _rate_line(name: str, counts: ErrorCounts, unit: str) -> str:
    kinds = f"{counts.substitutions} sub, {counts.deletions} del, {counts.insertions} ins"
    return f"{name} {counts.wer:.2f}% ({counts.errors} errors in {counts.words} {unit}: {kinds})"


def _change_line(difference: Mapping[str, Any], rate: str, prefix: str) -> str:
    """Return the line for one rate, whose other keys in ``difference`` start with ``prefix``."""
    low, high = difference[f"{prefix}interval"]
    points = f"{difference[rate]:+.2f} points ({low:+.2f} to {high:+.2f})"
    line = f"{rate.upper()} against the baseline: {points}"
    if f"{prefix}gain" not in difference:
        return line
    low, high = difference[f"{prefix}gain_interval"]
    return f"{line}, a gain of {difference[f'{prefix}gain']:+.1f}% ({low:+.1f} to {high:+.1f})"
