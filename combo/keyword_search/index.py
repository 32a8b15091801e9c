"""The index of an archive of recordings, which finds words and phrases in them."""

import hashlib
import json
import logging
import os
from collections.abc import Iterable, Sequence
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from combo.common.errors import Fault, Faults, report, require
from combo.common.files import user_cache_folder
from combo.config.keyword_search import HitScoring
from combo.keyword_search.archive import AudioArchive, index_recordings
from combo.keyword_search.checkpoint import LazyCheckpoint
from combo.keyword_search.hits import Candidates, Hit, are_hits, find_candidates, score_candidates
from combo.keyword_search.store import IndexedRecording, Store
from combo.keyword_search.term_weighted_value import TimedReference, read_reference
from combo.keyword_search.terms import SearchVocabulary, Term, read_terms, spell_terms
from combo.keyword_search.tuning import SearchEvaluation, SearchTrial, default_terms

if TYPE_CHECKING:
    import torch

    from combo.system.recogniser import Recogniser

log = logging.getLogger(__name__)

# One term, several, or the path of a file that has one on each line.
Terms = str | Iterable[str] | PathLike[str]


class SearchIndex:
    """An index of recordings that have no transcripts, in which to search for words and phrases.

    Each recording is decoded once, when a search first needs it, and its lattice is kept in a file.
    A search begins with :meth:`update`, so its hits are those of the archive as it is now.

    Example::

        index = combo.SearchIndex("exp", "archive")
        for hit in index.search(["wasi", "*yacha*", "alli puncha"]):
            print(hit.term, hit.recording, hit.start, hit.end, hit.score)

    Args:
        checkpoint: A checkpoint as ``combo.load`` takes it, or a recogniser that is loaded.
        audio: The archive: a folder of recordings, or one file. Nothing is written there.
        path: The file of the index. By default it is in ``combo/search`` in the user's cache
            folder, under a name that belongs to the checkpoint, the archive and the channel.
        update: If false, searches take the index as it is, and the archive need not be there.
        channel: The only channel to read, counted from 0.
        scoring: How hits are scored and chosen, as :meth:`tune` returns it.
        encoding: That of any files of terms and references, if they are not Unicode.
        device: Where a checkpoint decodes, as for ``combo.load``.
        engine: The search engine with which it decodes.

    Attributes:
        path: The file of the index.
        scoring: The settings with which the next search scores and chooses its hits.
        faults: The files that the latest update had to leave out, each with its cause.

    Raises:
        ComboError: If ``checkpoint`` is none, or ``path`` is no index, or is that of another
            checkpoint or channel.
    """

    def __init__(
        self,
        checkpoint: "str | PathLike[str] | Recogniser",
        audio: str | PathLike[str],
        path: str | PathLike[str] | None = None,
        *,
        update: bool = True,
        channel: int | None = None,
        scoring: HitScoring | None = None,
        encoding: str | None = None,
        device: "str | torch.device" = "auto",
        engine: str = "auto",
    ) -> None:
        require(isinstance(audio, str | PathLike), "audio must be the path of a folder or a file.")
        require(isinstance(path, str | PathLike | None), "path must be that of the index's file.")
        is_channel = channel is None or (isinstance(channel, int) and channel >= 0)
        require(is_channel, "channel must be a whole number from 0, or None.")
        require(
            isinstance(scoring, HitScoring | None),
            "scoring must be the scoring of an index, or what its tune method returns.",
        )
        self._checkpoint = LazyCheckpoint(checkpoint, device, engine)
        self._audio, self._channel = Path(audio).expanduser().absolute(), channel
        self._updates, self._encoding = update, encoding
        self.path = self._default_path() if path is None else Path(path).expanduser().absolute()
        self.scoring = scoring or HitScoring()
        self.faults: list[Fault] = []
        self._store = Store(self.path)
        self._known_units: SearchVocabulary | None = None
        self._checked_facts()

    def update(self) -> None:
        """Decode the archive's new and changed recordings, and erase those that are gone.

        If this is interrupted, the next call goes on from the last whole recording. A file that
        cannot be read is left out with a warning, is listed in ``faults``, and is tried again at
        the next update.

        Raises:
            ComboError: If the archive is missing or has no audio, or the index cannot be written.
                The index then keeps all that it has.
        """
        archive, faults = AudioArchive.read(self._audio), Faults()
        self.faults = faults.found
        facts, place = self._checked_facts(), self._archive_from_index()
        if (facts.get("listing"), facts.get("archive")) == (archive.listing, place):
            return
        self._checkpoint.require_unchanged()
        ids = archive.ids(faults)
        units = self._units()
        # A folder that is made for the index is private, since lattices tell what is said.
        self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with FileLock(f"{self.path}.lock"):
            if not self._checked_facts():
                digest = self._checkpoint.digest
                self._store.create(units, checkpoint=digest, channel=self._channel, archive=place)
            self._store.set_facts(archive=place)
            index_recordings(
                self._store, archive, ids, self._channel, self._checkpoint.load, faults
            )
        report("Files that cannot be read, and are not searched", faults.found)

    @property
    def recordings(self) -> list[IndexedRecording]:
        """Return the indexed recordings, each with its ``id``, ``path`` and ``seconds``."""
        return self._store.recordings() if self._checked_facts() else []

    def file_of(self, recording: IndexedRecording) -> Path:
        """Return the audio file of one of the :attr:`recordings`."""
        return self._audio if self._audio.is_file() else self._audio / recording.path

    def search(self, terms: Terms, threshold: float | None = None) -> list[Hit]:
        """Find words and phrases, whether or not the checkpoint's vocabulary has them.

        Args:
            terms: A word or a phrase, a list of them, or the ``pathlib.Path`` of a file with one on
                each line. A star at either end of a term stands for any letters of the same word.
            threshold: All hits with at least this score are returned. By default each term gets the
                threshold that suits the term-weighted value.

        Returns:
            The hits of all terms, the highest score first. Each has its ``term``, its
            ``recording``, a ``start`` and an ``end`` in seconds, and a ``score`` from 0 to 1.

        Raises:
            ComboError: If a term has no letters or a star in the wrong place, or as :meth:`update`.
        """
        _check_threshold(threshold)
        spelt = self._spelt(terms)
        recordings = self._current_recordings()
        seconds = sum(recording.seconds for recording in recordings)
        hits = []
        for term, candidates in zip(spelt, self._candidates(spelt, recordings), strict=True):
            scores = score_candidates(term, candidates, self.scoring)
            chosen = are_hits(scores, seconds, self.scoring, threshold)
            columns = (values[chosen].tolist() for values in (*candidates[:3], scores))
            for number, start, end, score in zip(*columns, strict=True):
                hits.append(Hit(term.text, recordings[number].id, start, end, score))
        return sorted(hits, key=lambda hit: -hit.score)

    def evaluate(
        self,
        reference: str | PathLike[str],
        terms: Terms | None = None,
        threshold: float | None = None,
        min_letters: int = 6,
    ) -> SearchEvaluation:
        """Measure the search on those recordings whose true words are known.

        Args:
            reference: A CTM file with all the words of some of the recordings, as
                ``combo align times=recording`` writes it.
            terms: As for :meth:`search`. By default they are the words of the reference, and as
                many words of the vocabulary that it lacks, which test the calibration.
            threshold: As for :meth:`search`.
            min_letters: The default terms have at least so many letters.

        Returns:
            The term-weighted value of ``all`` terms, and of the ``known`` and ``unknown`` ones
            apart, with the ``calibration`` of the scores.

        Raises:
            ComboError: If the reference names a recording that the index lacks, or has no term.
        """
        _check_threshold(threshold)
        trial = self._trial(reference, terms, min_letters)
        return trial.evaluate(self.scoring, self._units(), threshold)

    def tune(
        self, reference: str | PathLike[str], terms: Terms | None = None, min_letters: int = 6
    ) -> HitScoring:
        """Calibrate the scores and tune the thresholds, on the arguments of :meth:`evaluate`.

        Returns:
            The settings with the highest term-weighted value. This object uses them from now on.
            They are not stored in the index's file, and may be given to any other as ``scoring``.

        Raises:
            ComboError: As :meth:`evaluate`.
        """
        self.scoring = self._trial(reference, terms, min_letters).tune(self.scoring)
        return self.scoring

    def _trial(
        self, path: str | PathLike[str], terms: Terms | None, min_letters: int
    ) -> SearchTrial:
        """Search the recordings of a reference, and find where the terms really are."""
        require(isinstance(path, str | PathLike), "reference must be the path of a CTM file.")
        require(isinstance(min_letters, int), "min_letters must be a whole number.")
        spelt = None if terms is None else self._spelt(terms)
        by_id = {recording.id: recording for recording in self._current_recordings()}
        true_words = read_reference(Path(path).expanduser(), list(by_id), self._encoding)
        recordings = [by_id[name] for name in true_words]
        tracks = [
            (number, words)
            for number, channels in enumerate(true_words.values())
            for words in channels
        ]
        reference = TimedReference(tracks, self._units())
        if spelt is None:
            spelt = default_terms(reference, self._units(), min_letters)
        occurrences = [reference.occurrences(term) for term in spelt]
        require(any(occurrences), f"{path} has none of the terms, so nothing can be measured.")
        seconds = sum(recording.seconds for recording in recordings)
        return SearchTrial(spelt, self._candidates(spelt, recordings), occurrences, seconds)

    def _candidates(
        self, terms: Sequence[Term], recordings: Sequence[IndexedRecording]
    ) -> list[Candidates]:
        batches = self._store.batches(recordings)
        try:
            return find_candidates(batches, terms, self._units(), self.scoring.max_cost)
        except ValueError as error:
            raise self._store.damaged(error) from error

    def _spelt(self, terms: Terms) -> list[Term]:
        """Spell the terms. This comes before any decoding, so that a bad one shows at once."""
        units = self._units()
        if isinstance(terms, PathLike):
            spelt = read_terms(Path(terms).expanduser(), units, self._encoding)
        else:
            spelt = spell_terms([terms] if isinstance(terms, str) else terms, units)
        alphabet = set(units.alphabet)
        foreign = [term.text for term in spelt if not alphabet.issuperset(term.letters)]
        report("Terms with letters that the checkpoint lacks, which count as wrong", foreign)
        return spelt

    def _units(self) -> SearchVocabulary:
        """Return the checkpoint's units, from the index if there is one."""
        if self._known_units is None:
            if self._checked_facts():
                self._known_units = self._store.units()
            else:
                from combo.keyword_search.decoding import units_of

                self._known_units = units_of(self._checkpoint.load())
        return self._known_units

    def _current_recordings(self) -> list[IndexedRecording]:
        if self._updates:
            self.update()
        facts = self._checked_facts()
        require(facts, f"{self._audio} has no index at {self.path}. Leave update on to make it.")
        if not self._updates and facts.get("listing") is None:
            log.warning(
                "%s lacks some recordings, since its last update did not add all.", self.path
            )
        return self._store.recordings()

    def _checked_facts(self) -> dict[str, object]:
        """Return the facts of the index's file, or raise if it belongs to something else."""
        facts = self._store.facts()
        if not facts:
            return facts
        advice = "Name another index, or delete this one."
        require(
            facts["checkpoint"] == self._checkpoint.digest,
            f"{self.path} is the index of another checkpoint. {advice}",
        )
        require(
            facts["channel"] == self._channel,
            f"{self.path} was made with channel={json.dumps(facts['channel'])}. {advice}",
        )
        if facts["archive"] != self._archive_from_index() and self._audio.exists():
            # An archive may be moved or copied. But an update from a mistaken folder would erase
            # hours of decoding.
            paths = AudioArchive.read(self._audio).stamps
            archive = os.path.normpath(self.path.parent.resolve() / facts["archive"])
            require(
                all(recording.path in paths for recording in self._store.recordings()),
                f"{self.path} is the index of {archive}, and has recordings that {self._audio} "
                f"lacks. {advice}",
            )
        return facts

    def _archive_from_index(self) -> str:
        """Return the archive's path from the index's folder, so that the two can move together."""
        archive = self._audio.resolve()
        try:
            return Path(os.path.relpath(archive, self.path.parent.resolve())).as_posix()
        except ValueError:  # It is on another drive.
            return archive.as_posix()

    def _default_path(self) -> Path:
        identity = json.dumps([str(self._audio.resolve()), self._checkpoint.digest, self._channel])
        name = hashlib.sha256(identity.encode()).hexdigest()[:16]
        return user_cache_folder().absolute() / "search" / f"{name}.index"


def _check_threshold(threshold: object) -> None:
    is_score = isinstance(threshold, Real) and 0 <= float(threshold) <= 1
    require(threshold is None or is_score, "threshold must be a score from 0 to 1, or None.")
