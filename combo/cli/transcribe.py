"""``combo transcribe``: recognise audio files that have no corpus around them.

The words are printed as text, CTM or JSON, or written as drafts that ELAN, Praat or a media player
opens. Every format shows the two sides of a call apart. A file that cannot be read does not stop
the others: it is listed at the end, and the command then fails.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from combo.api.drafts import Draft, Drafter
from combo.checkpoints.loading import load
from combo.common.outputs import Outputs
from combo.config.verbs import TranscribeConfig
from combo.outputs.annotations import Turn
from combo.scoring.hypotheses import (
    Hypothesis,
    Word,
    format_ctm,
    format_json,
    format_text,
    with_spaceless_ids,
)
from combo.system.recordings import Conversation


def run(config: TranscribeConfig) -> None:
    """Transcribe ``audio``, and print the words or write them into ``out``."""
    drafter = Drafter(load(config.checkpoint, config.device, config.search.engine), config)
    audio = Path(config.audio).expanduser()
    if config.out is None:
        drafts = drafter.drafts(drafter.read(audio), config.nbest)
        formatter = {"text": _as_text, "ctm": _as_ctm, "json": _as_json}[config.format]
        print(formatter({draft.audio.recording.id: draft for draft in drafts}), end="")
    else:
        outputs = Outputs(config.out, "transcribe", [config.checkpoint, audio], config.overwrite)
        count = len(drafter.write(audio, config.format, outputs))
        noun = "file" if count == 1 else "files"
        print(f"{outputs.folder}: {drafter.num_words} words, in {count} {noun}")
    drafter.raise_faults()


def _sides(draft: Draft) -> Mapping[int, Hypothesis]:
    """Return the hypothesis of each channel of a call. Any other file has none."""
    return draft.hypothesis.sides if isinstance(draft.hypothesis, Conversation) else {}


def _as_text(drafts: Mapping[str, Draft]) -> str:
    """Return a line for each file, and for each side of a call with an id like call-channel0."""
    lines = {}
    for file_id, draft in drafts.items():
        if not _sides(draft):
            lines[file_id] = draft.hypothesis
        for channel, side in _sides(draft).items():
            name = f"{file_id}-channel{channel}"
            while name in drafts:
                name += "_"
            lines[name] = side
    return format_text(lines)


def _as_ctm(drafts: Mapping[str, Draft]) -> str:
    """Return a line for each word. The format counts the channels of a call from 1."""
    parts = []
    for name, draft in with_spaceless_ids(drafts).items():
        for channel, side in (_sides(draft) or {0: draft.hypothesis}).items():
            parts.append(format_ctm({name: side}, str(channel + 1)))
    return "".join(parts)


def _as_json(drafts: Mapping[str, Draft]) -> str:
    """Return an entry for each file, with its phrases. That of a call has its ``sides`` too."""
    document = json.loads(format_json({name: draft.hypothesis for name, draft in drafts.items()}))
    for name, draft in drafts.items():
        document[name]["phrases"] = list(map(_phrase_entry, draft.turns))
        if sides := {str(channel): side for channel, side in _sides(draft).items()}:
            document[name]["sides"] = json.loads(format_json(sides))
    return json.dumps(document, ensure_ascii=False, indent=2) + "\n"


def _phrase_entry(turn: Turn) -> dict[str, object]:
    entry: dict[str, object] = {"text": turn.text, "start": turn.start, "end": turn.end}
    entry |= {"speaker": turn.speaker, "doubtful": _span_entries(turn.doubtful)}
    if turn.phones:
        entry["phones"] = _span_entries(turn.phones)
    return entry


def _span_entries(spans: Sequence[Word]) -> list[dict[str, object]]:
    return [{"text": span.text, "start": span.start, "end": span.end} for span in spans]
