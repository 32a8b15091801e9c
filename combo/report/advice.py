"""What a report opens with: the checkpoint to use, what limits it, and what to run next.

The advice is worked out from ``results.json`` alone, and is also printed at the end of a run.
"""

import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from combo.checkpoints.results_schema import (
    RATES,
    CorpusEntry,
    OverlapEntry,
    Results,
    UntranscribedEntry,
    model_entry,
)
from combo.checkpoints.runs import best_on_dev
from combo.config.corpus import CorpusConfig
from combo.corpus.overlap import USUAL_REPEATS
from combo.experiment.results import DRAFTS, WORST_FITS
from combo.report.tables import main_split

_MANY_UNKNOWN_WORDS = 0.02  # This is a share of dev's words.
_MANY_BAD_TRANSCRIPTS = 0.01  # This is a share of the training utterances.
_AMPLE_HOURS = 10.0
_AMPLE_DEV_WORDS = 2000
_USELESS_RATE = 85.0  # No system is recommended whose tuned error rate reaches this percentage.

_NEW_VOICES = "New voices may have more errors."
_MORE_ROUNDS = {
    "rounds": " It was still gaining at the limit of self_training.rounds.",
    "minutes": " It was still gaining at the limit of self_training.minutes.",
}
_CORPUS_GROUPS = ("an4", "demo", "folder", "mini_librispeech")  # These follow ``corpus=``.


class Advice(NamedTuple):
    """The advice on a run, in sentences.

    Attributes:
        checkpoint: Which system to use, and how well it does.
        usage: The command that uses it.
        meaning: Why the figures may not hold for new speech.
        limits: What keeps the system from being better.
        steps: What to run next, each as a reason and its command.
    """

    checkpoint: str
    usage: str
    meaning: list[str]
    limits: list[str]
    steps: list[tuple[str, str]]

    def text(self) -> str:
        """Return the advice for a terminal."""
        lines = [self.checkpoint, f"    {self.usage}"]
        steps = [f"{reason}\n    {command}" for reason, command in self.steps]
        for heading, items in [
            ("What these figures mean:", self.meaning),
            ("What limits it:", self.limits),
            ("What to run next:", steps),
        ]:
            if items:
                lines += [heading, *(f"  - {item}" for item in items)]
        return "\n".join(lines)


def advise(out: Path, results: Results) -> Advice | None:
    """Return the advice on a run, or None for a folder with no checkpoint, as ``combo eval``'s."""
    name = best_on_dev(results, out / "systems")
    if not name:
        return None
    checkpoint, model = out / "systems" / name, model_entry(results, name)
    facts = results.get("corpora", {}).get(model.get("run", ""), {})
    run = results.get("runs", {}).get(model.get("run", ""))
    corpus_settings = _corpus_settings(run["config"]["corpus"]) if run else []
    meaning = list(_meaning(facts))
    if rounds := results.get("untranscribed", {}).get(model.get("run", "")):
        meaning += _of_untranscribed(out, results, rounds)
    # The members of method=combine have learnt elsewhere, from speech and words that are not known.
    is_trained = "calibration" not in model
    limits: list[str] = []
    if facts and is_trained:  # An older combo recorded no facts.
        limits += _limits(out, facts, model.get("units", "whole words") == "whole words")
    if facts and facts["dev_words"] < _AMPLE_DEV_WORDS:
        words = facts["dev_words"]
        limits.append(f"A small dev set: {words:,} words cannot tell close systems apart.")

    splits, split = results["systems"][name], main_split(results, name)
    rates = [
        f"{splits[split][rate]:.1f}% {rate.upper()}" for rate in RATES if rate in splits[split]
    ]
    score = f"On {split} it has {' and '.join(rates)}."
    tuned_rate = model.get("tuned_rate", "wer")
    if any(figures[tuned_rate] >= _USELESS_RATE for figures in splits.values()):
        verdict = (
            f"No system is fit for use yet. The best on dev is {name}. {score} "
            "See that the transcripts match the audio, and add more speech."
        )
        return Advice(verdict, _command("check", *corpus_settings), meaning, limits, [])
    steps = _next_steps(out, checkpoint, results, facts, corpus_settings)
    return Advice(
        f"Use {checkpoint}, the best system on dev. {score}",
        _command("transcribe", f"checkpoint={checkpoint}", "audio=FILE"),
        meaning,
        limits,
        list(steps) if run and is_trained else [],
    )


def _meaning(facts: CorpusEntry) -> Iterator[str]:
    """Yield a sentence for each thing that dev or test shares with training."""
    shared = facts.get("shared", {})
    if counts := _shared_counts(shared, "audio"):
        yield f"Shared audio: {counts} utterances were heard in training, which flatters them."
    if counts := _shared_counts(shared, "audio_left_out"):
        yield f"Copied audio: {counts} utterances were in train too, and were left out of training."

    if phrases := facts.get("few_phrases"):
        yield (
            f"Few phrases: all the speech is of the same {phrases}. The error rates are for those "
            "phrases alone, and say nothing of other sentences."
        )
    elif counts := _shared_counts(shared, "sentences"):
        share = max(
            overlap["words_of_sentences"] / max(overlap["words"], 1) for overlap in shared.values()
        )
        effect = "New sentences will have more errors" if share > USUAL_REPEATS else "That is usual"
        yield (
            f"Shared sentences: {counts} utterances repeat the training text, which is up to "
            f"{share:.0%} of their words. {effect}."
        )

    lacks_speakers = any(overlap["speakers"] is None for overlap in shared.values())
    if counts := _shared_counts(shared, "speakers"):
        yield f"Shared speakers: {counts} utterances are by speakers of training. {_NEW_VOICES}"
    elif lacks_speakers or facts.get("mixed_folders"):
        yield f"Unnamed speakers: dev and test may have the voices of training. {_NEW_VOICES}"


def _of_untranscribed(out: Path, results: Results, entry: UntranscribedEntry) -> Iterator[str]:
    """Yield what the untranscribed speech has gained, and where its labels are."""
    first, result = entry["first"], entry["result"]
    rate = model_entry(results, first).get("tuned_rate", "wer")
    before, after = (results["systems"][name]["dev"][rate] for name in (first, result))
    if kept := [round_ for round_ in entry["rounds"] if round_["kept"]]:
        more = _MORE_ROUNDS.get(entry["stopped_by"], "")
        yield (
            f"Untranscribed speech: with {_amount(kept[-1]['hours'])} of it, dev went from "
            f"{before:.1f}% {rate.upper()} with {first} to {after:.1f}%.{more}"
        )
    elif entry["rounds"]:
        yield f"Untranscribed speech: it has not helped on dev, so {first} is kept."
    held_out = {split: hours for split, hours in entry["left_out"].items() if split != "train"}
    if held_out:
        yield (
            f"Copied audio: the untranscribed recordings share audio with {' and '.join(held_out)}"
            f", so {_amount(sum(held_out.values()))} of them were left out."
        )
    yield f"Drafts: {out / DRAFTS} has model-labelled ELAN files of that speech, to correct."


def _amount(hours: float) -> str:
    """Return a length of speech in words.

    >>> _amount(2.54), _amount(0.5), _amount(0.01)
    ('2.5 hours', '30 minutes', '36 seconds')
    """
    if hours >= 1:
        return f"{hours:.1f} hours"
    return f"{60 * hours:.0f} minutes" if hours >= 1 / 30 else f"{3600 * hours:.0f} seconds"


def _shared_counts(
    shared: Mapping[str, OverlapEntry],
    kind: Literal["audio", "audio_left_out", "sentences", "speakers"],
) -> str:
    """Return a phrase such as "3 of dev's 40 and 7 of test's 90", or none if all counts are 0."""
    return " and ".join(
        f"{overlap[kind]:,} of {split}'s {overlap['utterances']:,}"
        for split, overlap in shared.items()
        if overlap[kind]
    )


def _limits(out: Path, facts: CorpusEntry, has_whole_words: bool) -> Iterator[str]:
    """Yield a sentence for each weakness of the training speech and its text."""
    unknown = _unknown_share(facts)
    if unknown >= _MANY_UNKNOWN_WORDS:
        effect = (
            "Each is an error" if has_whole_words else "They are spelt from pieces, less surely"
        )
        yield f"Unknown words: {unknown:.1%} of dev's words are new to it. {effect}."
    hours = facts["training_hours"]
    if hours < _AMPLE_HOURS:
        yield f"Little speech: it has learnt from transcripts of {_amount(hours)}. More will help."
    bad = facts.get("unaligned", 0) + facts.get("poor_fits", 0)
    if bad and bad >= _MANY_BAD_TRANSCRIPTS * facts["utterances"]:
        yield (
            f"Bad transcripts: of {facts['utterances']:,} in training, {facts['unaligned']:,} do "
            f"not align and {facts['poor_fits']:,} fit poorly. See {out / WORST_FITS}."
        )


def _next_steps(
    out: Path, checkpoint: Path, results: Results, facts: CorpusEntry, corpus_settings: list[str]
) -> Iterator[tuple[str, str]]:
    """Yield a reason and a command for each gain that the run has not yet taken."""
    train = ["train", "method=best", *corpus_settings, f"out={out}"]
    if not results.get("encoders"):
        reason = "A pretrained encoder gains most. It needs the pretrained extra, and a download."
        yield reason, _command(*train, "method.encoder.model=openai/whisper-base")
    if "best" not in results.get("methods", {}):
        reason = "With no download, the best recipe takes up to four hours, or method.minutes."
        yield reason, _command(*train)
    if not results.get("untranscribed"):
        reason = "Recordings with no transcripts teach it too, the more so the fewer have any."
        yield reason, _command(*train, "corpus.untranscribed=FOLDER")
    if facts and _unknown_share(facts) >= _MANY_UNKNOWN_WORDS:
        reason = "Any written text in the language teaches it more words, with no audio."
        yield reason, _command("graph", f"checkpoint={checkpoint}", "text=FILE", "out=FOLDER")


def _unknown_share(facts: CorpusEntry) -> float:
    return facts["unknown_words"] / max(facts["dev_words"], 1)


def _corpus_settings(corpus: Mapping[str, Any]) -> list[str]:
    """Return the arguments that give a run's corpus: its name, and what is not at its default."""
    name = corpus["name"]
    settings = [f"corpus={name}" if name in _CORPUS_GROUPS else f"corpus.name={name}"]
    defaults = vars(CorpusConfig())
    for key, value in corpus.items():
        if key != "name" and value != defaults.get(key):
            # combo takes a whole value as text, so only a string inside another needs quotes.
            text = value if isinstance(value, str) else _as_override(value)
            settings.append(f"corpus.{key}={text}")
    return settings


def _as_override(value: Any) -> str:
    """Return a value in the grammar of Hydra's overrides."""
    if isinstance(value, list):
        return "[" + ",".join(map(_as_override, value)) + "]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_as_override(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str):
        return '"' + value.replace('"', '\\"') + '"'
    return "null" if value is None else str(value).lower()


def _command(*words: str) -> str:
    return shlex.join(["combo", *words])
