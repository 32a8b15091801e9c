"""Reads the files of one split: as Kaldi's, as lhotse's, or as recordings with transcripts."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from combo.corpus.config import CorpusConfig, warn_unused
from combo.corpus.discovery.audio_folder import add_untranscribed, require_transcripts
from combo.corpus.discovery.naming import name_passages
from combo.corpus.discovery.parts import Part, Parts
from combo.corpus.discovery.survey import Survey
from combo.corpus.discovery.unread import audio_of
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.file_names import is_audio
from combo.corpus.formats.base import Transcript
from combo.corpus.kaldi import read_data_directory
from combo.corpus.manifests import manifest_kind, read_manifests, sort_manifests
from combo.corpus.pairing.documents import Documents
from combo.corpus.pairing.passages import Passage
from combo.corpus.pairing.reading import Reading, read_documents
from combo.corpus.pairing.recordings import Recordings
from combo.corpus.utterances import Utterance

_PAIRING_KEYS = ("tiers", "columns", "transcript_suffix")
# Common Voice's table of good clips, and those of the others and of other things.
_VALIDATED = "validated.tsv"
_UNVALIDATED = frozenset(
    {"invalidated.tsv", "other.tsv", "reported.tsv", "clip_durations.tsv"}
    | {"validated_sentences.tsv", "unvalidated_sentences.tsv"}
)


class PartReader:
    """``ignored`` are files that are known to be no transcripts, such as the lexicon."""

    def __init__(
        self, survey: Survey, parts: Parts, config: CorpusConfig, ignored: Collection[Path]
    ) -> None:
        self._survey, self._parts, self._config, self._ignored = survey, parts, config, ignored

    def read(self, part: Part, split: str, faults: Faults) -> tuple[list[Utterance], set[Path]]:
        """The utterances, and the files that gave them."""
        config = self._config
        near = [path for path in part.files if path.parent in part.folders]
        if kaldi := [folder for folder in part.folders if (folder / "wav.scp").exists()]:
            utterances = [u for each in kaldi for u in read_data_directory(each, config, faults)]
            used = {folder / "wav.scp" for folder in kaldi}
        elif manifests := sort_manifests([*part.listings, *near]):
            shared = [p for p in self._parts.shared if manifest_kind(p.name) == "recordings"]
            manifests = {"recordings": shared, **manifests} if shared else manifests
            utterances, used = read_manifests(manifests, config, faults)
        elif bare := [folder for folder in part.folders if (folder / "text").is_file()]:
            utterances = [u for each in bare for u in self._without_wav_scp(each, part, faults)]
            used = {folder / "text" for folder in bare}
        else:
            return self._pair(part, split, faults)
        warn_unused(config, _PAIRING_KEYS, f"{split} is in Kaldi's or lhotse's files")
        return utterances, used | audio_of(utterances, self._survey.audio)

    def _without_wav_scp(self, folder: Path, part: Part, faults: Faults) -> list[Utterance]:
        audio = [path for path in part.files if is_audio(path.name) and folder in path.parents]
        if not audio:
            raise refusal(folder, "this Kaldi data directory has no wav.scp, and no audio files")
        return read_data_directory(folder, self._config, faults, audio)

    def _pair(self, part: Part, split: str, faults: Faults) -> tuple[list[Utterance], set[Path]]:
        base = part.folders[0] if len(part.folders) == 1 else self._survey.root
        audio = [path for path in part.files if is_audio(path.name)]
        recordings = self._recordings(part, audio)
        documents = self._documents(part.files)
        reading = read_documents(
            documents, recordings, base, self._config, faults, lambda: self._all_transcripts
        )
        is_by_column = not part.folders and not part.listings
        has_own_text = reading.passages or reading.used or not self._parts.splits
        if not has_own_text and (audio or reading.listed or is_by_column):
            reading = self._from_shared(split, {*audio, *reading.listed}, faults) or reading
            reading.used.update(part.listings)
        require_transcripts(reading, [*part.files, *([] if audio else recordings.paths)], base)
        if not any(path.name == _VALIDATED for path in reading.used):
            add_untranscribed(reading, audio, recordings)
        reading.used.update(each.audio for each in reading.passages if each.audio)
        return name_passages(reading.passages, base, part.folders), reading.used

    def _recordings(self, part: Part, own: list[Path]) -> Recordings:
        """A split's own audio; or else that of no split; or else, for its tables, all."""
        audio = own or [path for path in self._parts.shared if is_audio(path.name)]
        if set(audio) == set(self._survey.audio) or not (audio or part.folders):
            return self._survey.recordings
        return Recordings(audio, self._survey.root)

    def _documents(self, files: list[Path]) -> list[Path]:
        files = [path for path in files if not is_audio(path.name) and path not in self._ignored]
        validated = {path.parent for path in files if path.name == _VALIDATED}
        return [p for p in files if p.name not in _UNVALIDATED or p.parent not in validated]

    def _from_shared(self, split: str, audio: set[Path], faults: Faults) -> Reading | None:
        """What the files of no split say of a split's audio, or assign to it in a column."""
        shared, found = self._shared
        faults.found += found.found

        def belongs(passage: Passage) -> bool:
            if passage.audio and audio:
                return passage.audio in audio
            return split in (passage.split, self._split_of(passage))

        passages = list(filter(belongs, shared.passages))
        if not passages and not shared.doubts and not found.found:
            return None
        return replace(shared, passages=passages, used=set(shared.used))

    @cached_property
    def _all_transcripts(self) -> list[Transcript]:
        """Those of every split. Their faults are left for the reading of their own split."""
        documents = Documents(self._survey.recordings, self._config, Faults())
        documents.add(self._documents(self._survey.files))
        return [match.transcript for match in documents.matches]

    @cached_property
    def _shared(self) -> tuple[Reading, Faults]:
        survey, faults = self._survey, Faults()
        documents = self._documents(self._parts.shared)
        reading = read_documents(documents, survey.recordings, survey.root, self._config, faults)
        lost = [p for p in reading.passages if not p.audio and not self._split_of(p)]
        places = [f"{each.name} ({each.place})" for each in lost]
        report("Transcripts that have no audio, and so belong to no split", places)
        return reading, faults

    def _split_of(self, passage: Passage) -> str | None:
        """By its row's own word for it, or else by a folder in the path of its missing audio."""
        names = [passage.split] if passage.split else (passage.name or "").split("/")[:-1]
        return next((s for s in map(self._parts.split_of, names) if s in self._parts.splits), None)
