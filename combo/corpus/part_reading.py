"""Reads the files of one split: as Kaldi's, as lhotse's, or as recordings with transcripts."""

from collections.abc import Collection
from pathlib import Path

from combo.corpus.audio_folder import complete, name_passages
from combo.corpus.config import CorpusConfig, warn_unused
from combo.corpus.faults import Faults, refusal
from combo.corpus.files import is_audio
from combo.corpus.kaldi import read_data_directory
from combo.corpus.manifests import manifest_kind, read_manifests, sort_manifests
from combo.corpus.pairing.reading import Reading, read_documents
from combo.corpus.pairing.recordings import Recordings
from combo.corpus.parts import Part, Parts
from combo.corpus.unread import audio_of
from combo.corpus.utterances import Utterance

_PAIRING_KEYS = ("tiers", "columns", "transcript_suffix")
# Common Voice's tables of clips that were rejected or not yet heard, and of other things.
_UNVALIDATED = frozenset(
    {"invalidated.tsv", "other.tsv", "reported.tsv", "clip_durations.tsv"}
    | {"validated_sentences.tsv", "unvalidated_sentences.tsv"}
)


class PartReader:
    """``ignored`` are files that are known to be no transcripts, such as the lexicon."""

    def __init__(
        self, root: Path, parts: Parts, config: CorpusConfig, ignored: Collection[Path]
    ) -> None:
        self._root, self._parts, self._config, self._ignored = root, parts, config, ignored

    def read(self, part: Part, split: str, faults: Faults) -> tuple[list[Utterance], set[Path]]:
        """The utterances, and the files that gave them."""
        config = self._config
        kaldi = [folder for folder in part.folders if (folder / "wav.scp").exists()]
        near = [path for path in part.files if path.parent in part.folders]
        if kaldi:
            utterances = [
                u for folder in kaldi for u in read_data_directory(folder, config, faults)
            ]
            used = {folder / "wav.scp" for folder in kaldi}
        elif manifests := sort_manifests([*part.listings, *near]):
            if "supervisions" in manifests and "recordings" not in manifests:
                shared = [p for p in self._parts.shared if manifest_kind(p.name) == "recordings"]
                manifests |= {"recordings": shared} if shared else {}
            utterances, used = read_manifests(manifests, config, faults)
        else:
            for folder in part.folders:
                if (folder / "text").is_file():
                    raise refusal(folder, "this Kaldi data directory has no wav.scp")
            return self._pair(part, split, faults)
        warn_unused(config, _PAIRING_KEYS, f"{split} is in Kaldi's or lhotse's files")
        return utterances, used | audio_of(utterances, self._parts.files)

    def _pair(self, part: Part, split: str, faults: Faults) -> tuple[list[Utterance], set[Path]]:
        base = part.folders[0] if len(part.folders) == 1 else self._root
        audio = [path for path in part.files if is_audio(path.name)]
        recordings = self._recordings(part, audio)
        documents = self._documents(part.files)
        reading = read_documents(documents, recordings, base, self._config, faults)
        is_listed_elsewhere = audio or reading.listed or not (part.folders or part.listings)
        if not reading.passages and not reading.used and is_listed_elsewhere:
            reading = self._from_shared(split, {*audio, *reading.listed}, reading, faults)
            reading.used.update(part.listings if reading.passages else [])
        if any(path.name == "validated.tsv" for path in reading.used):
            audio = []  # the other clips are not meant to be used
        files = part.files if audio or not recordings.paths else [*part.files, *recordings.paths]
        complete(reading, audio, recordings, files, base, faults)
        return name_passages(reading.passages, part.folders or [base], base), reading.used

    def _recordings(self, part: Part, own: list[Path]) -> Recordings:
        """A split's own audio; or else that of no split; or else, for its tables, all."""
        audio = own or [path for path in self._parts.shared if is_audio(path.name)]
        is_all = len(audio) == sum(is_audio(path.name) for path in self._parts.files)
        if is_all or (not audio and not part.folders):
            return self._parts.recordings
        return Recordings(audio, self._root)

    def _documents(self, files: list[Path]) -> list[Path]:
        validated = {path.parent for path in files if path.name == "validated.tsv"}
        return [
            path
            for path in files
            if not (path.name in _UNVALIDATED and path.parent in validated)
            and not is_audio(path.name)
            and path not in self._ignored
        ]

    def _from_shared(self, split: str, audio: set[Path], own: Reading, faults: Faults) -> Reading:
        """What the files of no split say of a split's audio, or assign to it in a column."""
        if not self._parts.splits:
            return own
        documents = self._documents(self._parts.shared)
        reading = read_documents(
            documents, self._parts.recordings, self._root, self._config, faults
        )
        reading.passages = [
            each
            for each in reading.passages
            if each.audio in audio
            or (
                not audio and each.split and split in (each.split, self._parts.split_of(each.split))
            )
        ]
        reading.doubts = reading.doubts or ([] if reading.passages else own.doubts)
        return reading
