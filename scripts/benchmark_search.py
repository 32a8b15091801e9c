"""How well and how fast ``combo search`` finds words, beside a search of the best path's text.

    python scripts/benchmark_search.py CHECKPOINT AUDIO REFERENCE [HOURS]

REFERENCE is a CTM file of all the recordings in the folder AUDIO. The terms are its words of six
letters or more. Queries are then timed on an index of HOURS hours, 100 by default, which is made of
copies of those recordings' entries. That takes about 4 MB of temporary space for each hour.
"""

import itertools
import statistics
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

import combo
from combo.keyword_search.archive import AudioArchive
from combo.keyword_search.hits import Candidates
from combo.keyword_search.store import Store
from combo.keyword_search.term_weighted_value import TimedReference, read_reference
from combo.keyword_search.terms import SearchVocabulary, Term
from combo.keyword_search.tuning import SearchEvaluation, SearchTrial, default_terms
from combo.scoring.hypotheses import Word

MIN_LETTERS = 6
TIMED_WORDS = 20


def search_best_path(
    index: combo.SearchIndex,
    checkpoint: str,
    terms: Sequence[Term],
    truth: TimedReference,
    units: SearchVocabulary,
) -> SearchEvaluation:
    """Measure a search whose hits are all the places where the transcript has the term."""
    system = combo.load(checkpoint)
    transcripts = (system.transcribe(index.file_of(file)).words for file in index.recordings)
    best_path = TimedReference(enumerate(transcripts), units)
    candidates = []
    for term in terms:
        places = np.array(best_path.occurrences(term)).reshape(-1, 3)
        candidates.append(Candidates(*places.T, np.ones((len(places), 1))))
    seconds = sum(file.seconds for file in index.recordings)
    trial = SearchTrial(terms, candidates, [truth.occurrences(term) for term in terms], seconds)
    return trial.evaluate(index.scoring, units, threshold=0.0)


def copied(index: combo.SearchIndex, folder: Path, hours: float) -> Path:
    """Fill ``folder`` with links to the recordings, and return an index with an entry for each."""
    source, recordings = Store(index.path), index.recordings
    lattices = [next(source.batches([file])).lattice for file in recordings]
    store = Store(folder.with_suffix(".index"))
    facts = source.facts()
    store.create(source.units(), checkpoint=facts["checkpoint"], channel=None, archive=folder.name)
    folder.mkdir()
    seconds = 0.0
    for number, (file, lattice) in enumerate(
        itertools.cycle(zip(recordings, lattices, strict=True))
    ):
        name = f"{number}-{Path(file.path).name}"
        (folder / name).symlink_to(index.file_of(file))
        store.add(file._replace(id=name, path=name, digest=name), lattice)
        if (seconds := seconds + file.seconds) >= 3600 * hours:
            break
    store.set_facts(listing=AudioArchive.read(folder).listing)
    return store.path


def time_queries(index: combo.SearchIndex, kinds: Mapping[str, Sequence[str]]) -> None:
    """Print the CPU seconds that one term takes, for each kind of term."""
    for kind, texts in kinds.items():
        seconds = []
        for text in texts:
            start = time.process_time()
            index.search(text)
            seconds.append(time.process_time() - start)
        print(f"{kind}: median {statistics.median(seconds):.2f} s, most {max(seconds):.2f} s")


def queries(words: Sequence[Word], units: SearchVocabulary) -> dict[str, list[str]]:
    """Return terms of each kind, taken at even steps through what is said."""
    steps = range(0, len(words) - 1, max(len(words) // TIMED_WORDS, 1))
    texts = [units.spelling.fold(word.text) for word in words]
    return {
        "words": [texts[step] for step in steps],
        "phrases": [" ".join(texts[step : step + 2]) for step in steps[::4]],
        "stems": [f"*{texts[step][:5].strip('*')}*" for step in steps[::4]],
    }


def main(checkpoint: str, audio: str, reference: str, hours: str = "100") -> None:
    index = combo.SearchIndex(checkpoint, audio)
    of_index = index.evaluate(reference, min_letters=MIN_LETTERS)
    units, ids = Store(index.path).units(), [file.id for file in index.recordings]
    true_words = read_reference(Path(reference), ids)
    tracks = [(number, words) for number, name in enumerate(ids) for words in true_words[name]]
    truth = TimedReference(tracks, units)
    terms = default_terms(truth, units, MIN_LETTERS)
    of_best_path = search_best_path(index, checkpoint, terms, truth, units)
    for name in ("all", "known", "unknown"):
        print(f"{name}\n  index: {getattr(of_index, name)}")
        print(f"  best path: {getattr(of_best_path, name)}")
    print(*of_index.calibration, sep="\n")

    if float(hours):
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary) / "archive"
            path = copied(index, folder, float(hours))
            print(f"{hours} hours take {path.stat().st_size / 1e6:.0f} MB")
            time_queries(combo.SearchIndex(checkpoint, folder, path), queries(tracks[0][1], units))


if __name__ == "__main__":
    if len(sys.argv) not in (4, 5):
        sys.exit(__doc__)
    main(*sys.argv[1:])
