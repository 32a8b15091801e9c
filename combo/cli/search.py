"""``combo search``: find words and phrases in recordings that have no transcripts.

The hits are printed as a table or as JSON, or written as a tier for ELAN or Praat. With a
reference, the search is measured or tuned instead. A file that cannot be read does not stop the
others: it is listed, and the command fails at its end.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from combo.common.errors import ComboError
from combo.common.outputs import Outputs
from combo.common.text import format_columns
from combo.config.keyword_search import HitScoring, KeywordSearchConfig
from combo.keyword_search.hits import Hit
from combo.keyword_search.index import SearchIndex
from combo.keyword_search.tuning import SearchEvaluation
from combo.scoring.hypotheses import Word


def run(config: KeywordSearchConfig) -> None:
    """Search ``audio`` for the ``terms``, or measure the search against a ``reference``."""
    index = SearchIndex(
        config.checkpoint,
        config.audio,
        config.index,
        update=config.update,
        channel=config.channel,
        scoring=config.scoring,
        encoding=config.encoding,
        device=config.device,
        engine=config.search.engine,
    )
    terms = None if config.terms is None else Path(config.terms)
    if config.reference is not None:
        if config.tune:
            index.tune(config.reference, terms, config.min_letters)
        evaluation = index.evaluate(config.reference, terms, config.threshold, config.min_letters)
        print(_format_evaluation(evaluation, index.scoring, config))
    elif terms is not None:
        hits = index.search(terms, config.threshold)
        if config.out is None:
            print(_as_json(hits) if config.format == "json" else _as_table(hits))
        else:
            inputs = [config.checkpoint, config.audio, config.terms]
            outputs = Outputs(config.out, "search", inputs, config.overwrite)
            _write_tiers(hits, index, outputs, config.format)
    if index.faults:
        listing = "".join(f"\n  {fault}" for fault in index.faults)
        raise ComboError(f"Some files were not searched. Any others were.{listing}")


def _as_json(hits: Sequence[Hit]) -> str:
    """Return a list of the hits, with one on each line."""
    rounded = (hit._replace(score=round(hit.score, 6)) for hit in hits)
    lines = [json.dumps(hit._asdict(), ensure_ascii=False) for hit in rounded]
    return "[\n  " + ",\n  ".join(lines) + "\n]" if lines else "[]"


def _as_table(hits: Sequence[Hit]) -> str:
    """Return a row for each hit. Those of a term stay together, the best first."""
    rows = [
        [hit.term, hit.recording, f"{hit.start:.2f}", f"{hit.end:.2f}", f"{hit.score:.3f}"]
        for hit in sorted(hits, key=lambda hit: hit.term)
    ]
    return format_columns([Hit._fields, *rows], texts=2)


def _write_tiers(hits: Sequence[Hit], index: SearchIndex, outputs: Outputs, format: str) -> None:
    """Write a file for each recording that has hits, in place of those of an earlier search."""
    # These import the readers of audio, which a printed search need not wait for.
    from combo.corpus.added_tiers import HITS
    from combo.outputs.annotations import (
        AnnotatedRecording,
        Turn,
        annotation_paths,
        write_annotations,
    )

    turns = defaultdict(list)
    for hit in sorted(hits, key=lambda hit: hit.start):
        label = Word(f"{hit.term} ({hit.score:.2f})", hit.start, hit.end)
        turns[hit.recording].append(Turn(hit.start, hit.end, [label], speaker=HITS))
    recordings = [
        AnnotatedRecording(file.id, index.file_of(file), file.seconds, turns[file.id])
        for file in index.recordings
        if file.id in turns
    ]
    (example,) = annotation_paths(outputs.folder, format, ["example"])
    with outputs.staging(renewing=[f"*{example.suffix}"]) as folder:
        write_annotations(folder, format, recordings, home=outputs.folder, layout={})
    print(f"{outputs.folder}: {len(hits)} hits, in {len(recordings)} of the recordings")


def _format_evaluation(
    evaluation: SearchEvaluation, scoring: HitScoring, config: KeywordSearchConfig
) -> str:
    """Return the values and the calibration, and the settings if they were tuned."""
    if config.format == "json":
        calibration = [band._asdict() for band in evaluation.calibration]
        document = asdict(evaluation) | {"calibration": calibration, "scoring": asdict(scoring)}
        return json.dumps(document, indent=2)
    values = [["words", "value", "terms", "said", "found", "false alarms"]]
    for name in ("all", "known", "unknown"):
        value, *counts = asdict(getattr(evaluation, name)).values()
        values.append([name, "-" if value is None else f"{value:.3f}", *map(str, counts)])
    bands = [["scores", "candidates", "mean score", "right"]]
    for lowest, highest, count, mean, share in evaluation.calibration:
        bands.append([f"{lowest} to {highest}", str(count), f"{mean:.3f}", f"{share:.3f}"])
    parts = [format_columns(values, texts=1), format_columns(bands, texts=1)]
    if config.tune:
        settings = (f"scoring.{name}={value}" for name, value in asdict(scoring).items())
        parts.append(f"Give these settings to later searches:\n{' '.join(settings)}")
    return "\n\n".join(parts)
