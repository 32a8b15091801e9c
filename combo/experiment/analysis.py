"""Where a system errs: by speaker, by word, and in a few utterances."""

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from combo.common.files import write_text
from combo.corpus.audio import speaker_of
from combo.corpus.orthography.spelling import Spelling
from combo.experiment.results import hypothesis_errors, references
from combo.scoring.errors import ErrorCounts, aligned_words, comparable
from combo.scoring.hypotheses import Hypothesis

if TYPE_CHECKING:
    from lhotse import CutSet

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_CONFUSIONS, _EXAMPLES = 15, 6
_EXAMPLE_WORDS = 60  # of a longer utterance, only the start is shown
_LARGEST_TABLE = 2**29  # reference words times recognised ones, in an utterance that is aligned


def write_analysis(
    out: Path,
    name: str,
    split: str,
    cuts: "CutSet",
    hypotheses: Mapping[str, Hypothesis],
    spelling: Spelling,
) -> None:
    errors = hypothesis_errors(cuts, hypotheses, spelling).words
    speakers = defaultdict[str, ErrorCounts](ErrorCounts)
    grouped_by, groups = _groups(cuts)
    for key, group in groups.items():
        speakers[group] += errors[key]
    pairs = {}
    for key, words in references(cuts).items():
        said, recognised = (comparable(w, spelling) for w in (words, hypotheses[key].text.split()))
        if len(said) * len(recognised) <= _LARGEST_TABLE:
            pairs[key] = aligned_words(said, recognised)
    wrong = Counter(pair for each in pairs.values() for pair in each if pair[0] != pair[1])
    kinds = {
        "substitutions": [(*pair, n) for pair, n in wrong.most_common() if None not in pair],
        "deletions": [(*pair, n) for pair, n in wrong.most_common() if pair[1] is None],
        "insertions": [(*pair, n) for pair, n in wrong.most_common() if pair[0] is None],
    }
    ranked = sorted((key for key in pairs if errors[key].errors), key=lambda k: -errors[k].wer)
    places = np.linspace(0, len(ranked) - 1, min(_EXAMPLES, len(ranked))).round().astype(int)
    analysis = {
        "format": FORMAT_VERSION,
        "grouped_by": grouped_by,
        "speakers": {speaker: counts.as_dict() for speaker, counts in speakers.items()},
        "confusions": {kind: found[:_CONFUSIONS] for kind, found in kinds.items()},
        "examples": [
            {"id": key, "pairs": pairs[key][:_EXAMPLE_WORDS], **errors[key].as_dict()}
            for key in (ranked[place] for place in places)
        ],
    }
    write_text(_path(out, name, split), json.dumps(analysis, ensure_ascii=False) + "\n")


def _groups(cuts: "CutSet") -> tuple[str, dict[str, str]]:
    """Return what the errors are grouped by, and each utterance's group, if there are any."""
    named = {cut.id: speaker_of(cut) for cut in cuts if speaker_of(cut) != cut.id}
    if named:
        return "speaker", {cut.id: named.get(cut.id, "(not named)") for cut in cuts}
    recordings = {cut.id: cut.recording_id for cut in cuts}
    return "recording", recordings if len(set(recordings.values())) < len(recordings) else {}


def read_analysis(out: Path, name: str, split: str) -> dict[str, Any] | None:
    """``None`` if it is gone, damaged or of a newer format. A report does without it."""
    path = _path(out, name, split)
    try:
        analysis = json.loads(path.read_text(encoding="utf-8"))
        if analysis["format"] <= FORMAT_VERSION:
            return analysis
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        pass
    log.warning("%s is damaged or needs a newer combo, and is left out of the report.", path)
    return None


def _path(out: Path, name: str, split: str) -> Path:
    return out / "analysis" / f"{name}.{split}.json"
