"""What a report opens with: the checkpoint to use, what limits it, and what to run next."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from combo.checkpoints.runs import best_on_dev
from combo.config.corpus import CorpusConfig
from combo.corpus.overlap import USUAL_REPEATS
from combo.report.tables import Results, main_split

_MANY_UNKNOWN, _MANY_BAD = 0.02, 0.01  # as shares of dev's words, and of the training utterances
_AMPLE_HOURS, _AMPLE_DEV_WORDS = 10.0, 2000
_USELESS_RATE = 85.0  # percent, of the errors that were tuned
_NEW_VOICES = "New voices may have more errors."
_CORPUS_GROUPS = ("an4", "demo", "folder", "mini_librispeech")


class Advice(NamedTuple):
    checkpoint: str
    usage: str  # a command
    meaning: list[str]  # of the figures, where they do not hold for new speech
    limits: list[str]
    steps: list[tuple[str, str]]  # each a reason and its command

    def text(self) -> str:
        lines = [self.checkpoint, f"    {self.usage}"]
        steps = [f"{why}\n    {command}" for why, command in self.steps]
        for heading, items in [
            ("What these figures mean:", self.meaning),
            ("What limits it:", self.limits),
            ("What to run next:", steps),
        ]:
            if items:
                lines += [heading, *(f"  - {item}" for item in items)]
        return "\n".join(lines)


def advise(out: Path, results: Results) -> Advice | None:
    """``None`` for a folder with no checkpoint, such as that of ``combo eval``."""
    if not (name := best_on_dev(results, out / "systems")):
        return None
    split, folder = main_split(results, name), out / "systems" / name
    figures, model = results["systems"][name][split], results.get("models", {}).get(name, {})
    rates = [f"{figures[rate]:.1f}% {rate.upper()}" for rate in ("wer", "cer") if rate in figures]
    facts = results.get("corpora", {}).get(model.get("run"), {})
    config = results.get("runs", {}).get(model.get("run"), {}).get("config")
    is_closed = model.get("units", "whole words") == "whole words"
    meaning, limits = list(_meaning(facts)), list(_limits(out, facts, is_closed))
    scored = f"On {split} it has {' and '.join(rates)}."
    tuned = model.get("tuned_rate", "wer")
    if max(errors[tuned] for errors in results["systems"][name].values()) >= _USELESS_RATE:
        verdict = f"No system is fit for use yet. The best on dev is {name}. {scored}"
        verdict += " See that the transcripts match the audio, and add more speech."
        corpus = _corpus_settings(config["corpus"]) if config else []
        return Advice(verdict, _command("check", *corpus), meaning, limits, [])
    return Advice(
        f"Use {folder}, the best system on dev. {scored}",
        _command("transcribe", f"checkpoint={folder}", "audio=FILE"),
        meaning,
        limits,
        list(_steps(out, folder, results, facts, config)) if config else [],
    )


def _meaning(facts: Results) -> Iterator[str]:
    """Yield a sentence for each thing that dev or test shares with training."""
    shared = facts.get("shared", {})

    def counts(kind: str) -> str:
        """Return how many utterances of each split share it, or nothing if none does."""
        parts = (
            f"{overlap[kind]:,} of {split}'s {overlap['utterances']:,}"
            for split, overlap in shared.items()
            if overlap[kind]
        )
        return " and ".join(parts)

    if found := counts("audio"):
        yield f"Shared audio: {found} utterances were heard in training, which flatters them."
    if found := counts("audio_left_out"):
        yield f"Copied audio: {found} utterances were in train too, and were left out of training."
    if phrases := facts.get("few_phrases"):
        yield (
            f"Few phrases: all the speech is of the same {phrases}. The error rates are for those "
            "phrases alone, and say nothing of other sentences."
        )
    elif found := counts("sentences"):
        share = max(own["words_of_sentences"] / max(own["words"], 1) for own in shared.values())
        effect = "New sentences will have more errors" if share > USUAL_REPEATS else "That is usual"
        yield (
            f"Shared sentences: {found} utterances repeat the training text, which is up to "
            f"{share:.0%} of their words. {effect}."
        )
    if found := counts("speakers"):
        yield f"Shared speakers: {found} utterances are by speakers of training. {_NEW_VOICES}"
    elif facts.get("mixed_folders") or any(own["speakers"] is None for own in shared.values()):
        yield f"Unnamed speakers: dev and test may have the voices of training. {_NEW_VOICES}"


def _limits(out: Path, facts: Results, is_closed: bool) -> Iterator[str]:
    if not facts:  # which an older combo did not record
        return
    if (unknown := _unknown_share(facts)) >= _MANY_UNKNOWN:
        fate = "Each is an error" if is_closed else "They are spelt from pieces, less surely"
        yield f"Unknown words: {unknown:.1%} of dev's words are new to it. {fate}."
    if (hours := facts["training_hours"]) < _AMPLE_HOURS:
        amount = f"{hours:.1f} hours" if hours >= 1 else f"{60 * hours:.0f} minutes"
        yield f"Little speech: it has learnt from {amount}. More transcribed speech will help."
    bad = facts.get("unaligned", 0) + facts.get("poor_fits", 0)
    if bad and bad >= _MANY_BAD * facts["utterances"]:
        yield (
            f"Bad transcripts: of {facts['utterances']:,} in training, {facts['unaligned']:,} do "
            f"not align and {facts['poor_fits']:,} fit poorly. See {out / 'worst-fits.txt'}."
        )
    if facts["dev_words"] < _AMPLE_DEV_WORDS:
        yield f"A small dev set: {facts['dev_words']:,} words cannot tell close systems apart."


def _steps(
    out: Path, checkpoint: Path, results: Results, facts: Results, config: Results
) -> Iterator[tuple[str, str]]:
    train = ["train", "method=best", *_corpus_settings(config["corpus"]), f"out={out}"]
    if not results.get("encoders"):
        why = "A pretrained encoder gains most. It needs the pretrained extra, and a download."
        yield why, _command(*train, "method.encoder.model=openai/whisper-base")
    if "best" not in results.get("methods", {}):
        why = "With no download, the best recipe takes up to four hours, or method.minutes."
        yield why, _command(*train)
    if facts and _unknown_share(facts) >= _MANY_UNKNOWN:
        why = "Any written text in the language teaches it more words, with no audio."
        yield why, _command("graph", f"checkpoint={checkpoint}", "text=FILE", "out=FOLDER")


def _unknown_share(facts: Results) -> float:
    return facts["unknown_words"] / max(facts["dev_words"], 1)


def _corpus_settings(corpus: Results) -> list[str]:
    """Those of a run that differ from their defaults."""
    usual = vars(CorpusConfig()) | {"name": corpus["name"]}
    changed = {key: value for key, value in corpus.items() if value != usual.get(key)}
    group = "corpus" if corpus["name"] in _CORPUS_GROUPS else "corpus.name"
    settings = (f"corpus.{key}={_value(each)}" for key, each in changed.items())
    return [f"{group}={corpus['name']}", *settings]


def _value(value: Any, is_inner: bool = False) -> str:
    """In the grammar of Hydra's overrides. combo itself takes a whole value as text."""
    if isinstance(value, list):
        return f"[{','.join(_value(each, True) for each in value)}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{key}:{_value(each, True)}' for key, each in value.items())}}}"
    if isinstance(value, str):
        return '"' + value.replace('"', '\\"') + '"' if is_inner else value
    return "null" if value is None else str(value).lower()


def _command(*words: str) -> str:
    return shlex.join(["combo", *words])
