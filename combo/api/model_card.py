"""The model card of a shared checkpoint: its figures, how to use it, and what it holds.

A card is YAML metadata and then Markdown. combo's part of the Markdown stands between two comments,
the first with a hash of that part and of the figures in the metadata. A later upload can thus renew
what combo wrote, keep what a user has added, and tell when a user has changed combo's part.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import yaml

import combo
from combo.checkpoints.contents import foreign_modules, own_classes, sensitive_contents
from combo.checkpoints.results_schema import RATES, OverlapEntry, SplitFigures
from combo.common.hub import HUB_PREFIX
from combo.features.encoder_families import SAMPLE_RATE
from combo.graphs.ctc import CtcHmm
from combo.system.recogniser import Recogniser
from combo.system.system import System, single_systems
from combo.system.whisper import WhisperRecogniser

_TASK = "automatic-speech-recognition"
_FIGURES_KEY = "model-index"  # The Hub shows the figures that the metadata has under this key.
_METADATA = re.compile(r"\s*---\n(.*?\n)?---[ \t]*(?:\n|$)", re.DOTALL)
_START = "<!-- combo {digest}: the next upload renews this part, unless it is edited. -->\n"
_END = "<!-- combo: the end of that part. Write your own text above or below it. -->"
_OWN_PART = re.compile(rf"<!-- combo (\w+):[^\n]*-->\n(.*?){re.escape(_END)}", re.DOTALL)
_MARKUP = re.compile(r"[\\`*_\[\]<>|&~$]")


@dataclass(frozen=True)
class Scores:
    """The figures of a card, and what a reader must know to judge them.

    Attributes:
        splits: The figures of each split, by its name.
        corpus: The name of the corpus, if it has one.
        notes: Whole sentences about all the figures.
        overlaps: What each split shares with training, where that is known.
    """

    splits: Mapping[str, SplitFigures] = field(default_factory=dict)
    corpus: str | None = None
    notes: tuple[str, ...] = ()
    overlaps: Mapping[str, OverlapEntry] = field(default_factory=dict)


@dataclass(frozen=True)
class ModelCard:
    """What combo has to say of a checkpoint.

    Attributes:
        text: The Markdown.
        metadata: The keys that replace those of an earlier card.
        defaults: The keys that give way to those of an earlier card.
    """

    text: str
    metadata: dict[str, Any]
    defaults: dict[str, Any]

    @staticmethod
    def of(
        recogniser: Recogniser,
        repository: str,
        scores: Scores,
        language: str | None,
        license: str | None,
    ) -> "ModelCard":
        """Return the card of a stored recogniser that goes to ``repository``."""
        name = repository.partition("/")[2]
        contents = [f"- {_escaped(text)}" for text in sensitive_contents(recogniser).values()]
        paragraphs = [
            f"# {_escaped(name)}",
            _introduction(recogniser),
            "## Error rates",
            *_error_rates(scores),
            "## How to use it",
            *_usage(recogniser, repository),
            "## What it holds",
            "The checkpoint is JSON and safetensors, and opening it runs no code from it.",
            "\n".join(contents),
        ]
        return ModelCard(
            "".join(f"\n{paragraph}\n" for paragraph in paragraphs) + "\n",
            _given({"language": language, "license": license, _FIGURES_KEY: _index(name, scores)}),
            {"library_name": "combo", "pipeline_tag": _TASK, "tags": ["combo", "hmm"]},
        )

    def written_into(self, earlier: str) -> str | None:
        """Return an earlier ``README.md`` with this card in it, or None if that would lose an edit.

        Args:
            earlier: Its text, which is empty if there is none.
        """
        front = _METADATA.match(earlier)
        try:
            metadata = yaml.safe_load((front and front[1]) or "{}")
        except (yaml.YAMLError, ValueError):
            return None
        if not isinstance(metadata, dict):
            return None
        text, figures = earlier[front.end() if front else 0 :], metadata.pop(_FIGURES_KEY, None)
        own = _OWN_PART.search(text)
        if own and own[1] == _digest(own[2], figures):
            before, after = text[: own.start()], text[own.end() :]
        elif not text.strip() and figures is None:
            before, after = "\n", "\n"
        else:
            return None
        start = _START.format(digest=_digest(self.text, self.metadata.get(_FIGURES_KEY)))
        merged = self.defaults | metadata | self.metadata
        header = yaml.safe_dump(merged, sort_keys=False, allow_unicode=True)
        return f"---\n{header}---\n{before}{start}{self.text}{_END}{after}"

    def __str__(self) -> str:
        return self.written_into("") or ""


def _introduction(recogniser: Recogniser) -> str:
    vocabulary, systems = recogniser.vocabulary, single_systems(recogniser)
    if isinstance(recogniser, WhisperRecogniser):
        kind = "a Whisper model that spells its words as a corpus does"
    elif not isinstance(recogniser, System):
        kind = "a combination of speech recognisers"
    elif isinstance(recogniser.model.hmm, CtcHmm):
        kind = "a CTC model with a decoding graph"
    else:
        kind = f"an HMM speech recogniser with {recogniser.num_states:,} tied states"
    subwords = "" if vocabulary.subwords is None else ", and it builds others from subwords"
    return (
        f"This is {kind}, saved by combo {combo.__version__} (the Python package `combo-asr`). "
        f"Its lexicon has {len(vocabulary.whole_words):,} words{subwords}. It resamples audio to "
        f"{systems[0].sample_rate if systems else SAMPLE_RATE:,} Hz."
    )


def _error_rates(scores: Scores) -> list[str]:
    if not scores.splits:
        return ["No error rates were given with this checkpoint."]
    rows = ["| Split | Words | WER | 95% interval | CER |", "| --- | ---: | ---: | ---: | ---: |"]
    for split, figures in scores.splits.items():
        low, high = figures["interval"]
        cer = f"{figures['cer']:.2f}" if "cer" in figures else ""
        rows.append(
            f"| {_escaped(split)} | {figures['words']:,} | {figures['wer']:.2f} "
            f"| {low:.2f} to {high:.2f} | {cer} |"
        )
    corpus = f", on {_escaped(scores.corpus)}" if scores.corpus else ""
    notes = [f"These are word and character error rates in percent{corpus}.", *scores.notes]
    for split, overlap in scores.overlaps.items():
        counts = {
            "audio": overlap["audio"],
            "sentence": overlap["sentences"],
            "speaker": overlap["speakers"],
        }
        if shared := [f"the {what} of {count:,}" for what, count in counts.items() if count]:
            notes.append(
                f"Of the {overlap['utterances']:,} utterances of {_escaped(split)}, training has "
                f"{' and '.join(shared)}."
            )
    return [" ".join(notes), "\n".join(rows)]


def _usage(recogniser: Recogniser, repository: str) -> list[str]:
    hub_id, needs = HUB_PREFIX + repository, []
    arguments, settings = f'"{hub_id}"', f"checkpoint={hub_id} audio=speech.wav"
    if "encoder" in sensitive_contents(recogniser):
        needs.append("It needs combo's `pretrained` extra.")
    if classes := own_classes(recogniser):
        needs.append(
            f"First import the module that defines {_escaped(', '.join(classes))}, which is not "
            "in this repository."
        )
        settings += " imports=[MODULE]"
    if foreign := foreign_modules(recogniser):
        needs.append(
            f"It opens only from Python, with a {_escaped(foreign[0])} to take its weights. The "
            "code of that class is not in this repository."
        )
        arguments += f", emissions={foreign[0]}(...)"
    python = (
        f"```python\nimport combo\n\nsystem = combo.load({arguments})\n"
        'print(system.transcribe("speech.wav").text)\n```'
    )
    command = [] if foreign else [f"```\ncombo transcribe {settings}\n```"]
    return [*needs, python, *command]


def _index(name: str, scores: Scores) -> list[dict[str, Any]] | None:
    """Return the figures in the form of the Hub's ``model-index``, or None if there are none."""
    corpus = scores.corpus or "unnamed corpus"
    corpus_id = re.sub(r"[^a-z0-9/_.]+", "-", corpus.lower()).strip("-/_.") or "unnamed-corpus"
    results = [
        {
            "task": {"type": _TASK},
            "dataset": {"name": corpus, "type": corpus_id, "split": split},
            "metrics": [
                {"type": rate, "name": rate.upper(), "value": round(float(figures[rate]), 2)}
                for rate in RATES
                if rate in figures
            ],
        }
        for split, figures in scores.splits.items()
    ]
    return [{"name": name, "results": results}] if results else None


def _digest(text: str, figures: Any) -> str:
    content = json.dumps([text, figures], sort_keys=True, default=str)
    return hashlib.sha256(content.encode()).hexdigest()[:12]


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _escaped(text: str) -> str:
    r"""Return a user's text on one line, as Markdown that shows it as it is.

    >>> print(_escaped("a|b\n<i>"))
    a\|b \<i\>
    """
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))
