"""A user's own corpus, ``corpus=folder``: its speech, in splits or not, and any lexicon and LM.

A survey first divides the files below the root among the splits, by the names of folders and of
listings. A listing is a table of recordings, or a manifest, that is named for a split.
:class:`Folder` then reads a split as a Kaldi data directory, or else as lhotse's manifests, or
else as recordings with transcripts and tables. Train also gets any ``corrections``.
"""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from lhotse import AudioSource, Recording

from combo import formats
from combo.common.errors import (
    Faults,
    InputError,
    abridge,
    collecting_findings,
    input_error,
    report,
)
from combo.config.corpus import CorpusConfig, warn_unused
from combo.corpus.audio_folder import (
    SPLITS,
    add_untranscribed,
    name_segments,
    report_unread,
    require_transcripts,
)
from combo.corpus.corrections import PREFIX, read_corrections
from combo.corpus.documents import Documents, Reading, read_documents, read_tables
from combo.corpus.file_names import is_audio, is_hidden, plain_name, suffix_of, walk, words_in
from combo.corpus.kaldi import read_data_directory
from combo.corpus.manifests import find_manifests, manifest_kind, read_manifests, sort_manifests
from combo.corpus.recordings import Recordings, Segment
from combo.corpus.utterances import ListedUtterance
from combo.formats.base import Document
from combo.formats.tables import SPREADSHEET

log = logging.getLogger(__name__)

WHOLE = "all"  # the split that is all of a root that names no splits
SYNTHETIC_MARKER = "SYNTHETIC.txt"  # A file of this name in the root marks synthetic speech.

# "eval" is test or, in a corpus that has a test split and no dev split, dev.
_SPLITS_BY_WORD = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("dev", "devel", "development", "val", "valid", "validation"), "dev"),
    **dict.fromkeys(("test", "testing"), "test"),
    **dict.fromkeys(("eval", "evaluation"), "eval"),
}
_KINDS_OF_LISTING = {"cuts", "recordings", "supervisions", "manifest", "metadata", "list", "set"}
_SHARD_AND_SUFFIX = re.compile(r"(\.\d+)?\.\w+(\.gz)?$")
_SPLIT_COLUMN = re.compile(r"\b(split|subset|set|partition)\b", re.IGNORECASE)
_HEADER_CHARACTERS = 5000  # in which a table's column of splits must be named
_SMALL_TABLE = 1000  # bytes, which may be a header and no more

_LEXICON = re.compile(r".+\.(dict|dic|lex)|(.*lexicon.*|dictionary)\.(txt|csv|tsv)", re.IGNORECASE)
_LANGUAGE_MODEL = re.compile(r".+\.(arpa|lm)(\.gz)?", re.IGNORECASE)
# These are Common Voice's table of good clips, and its tables of other clips and other things.
_VALIDATED = "validated.tsv"
_UNVALIDATED = re.compile(r"(invalidated|other|reported|clip_durations|.*validated_sentences)\.tsv")


class _Part(NamedTuple):
    """The files of one split."""

    folders: list[Path]
    listings: list[Path]  # those that lie outside the folders
    files: list[Path]  # the listings, and all that is in the folders


class Folder:
    """The layout of ``corpus=folder``.

    Attributes:
        has_splits: Whether the files name any split. If not, the whole root is train.
        named_splits: Those of train, dev and test that the files name.
        held_out: Those of dev and test that the corpus lacks, and that are taken from train.
        synthetic: Whether the root says that its speech is synthetic.
    """

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        if not root.is_dir():
            raise input_error(root, "corpus.root is not a folder")
        self._root, self._config, self._survey = root, config, _Survey(root, config)
        splits, top = self._survey.splits, self._survey.top_folders
        self._data_folders = [] if has_listing(root) else list(filter(has_listing, top))
        self.has_splits = bool(splits) or len(self._data_folders) > 1
        # A folder such as "tests" was meant as test, and reading test will say so.
        is_misspelt = bool(splits) and any(path.name.lower().startswith("test") for path in top)
        present = {*splits, "test"} if is_misspelt else set(splits)
        self.named_splits = present
        has_train = "train" in splits or not self.has_splits
        self.held_out = tuple(name for name in ("dev", "test") if has_train and name not in present)
        self.synthetic = (root / SYNTHETIC_MARKER).is_file()
        if self.synthetic:
            log.warning("This is synthetic speech: its error rates say nothing about real speech.")
        lexicon, lm = config.lexicon or self.lexicon(), config.lm or self.language_model()
        named = filter(None, [lexicon, lm, config.text, config.letter_to_sound])
        real = {Path(path).name: Path(path).expanduser().resolve() for path in named}
        self._language_files = {
            p for p in self._survey.files if p.name in real and p.resolve() == real[p.name]
        }
        self._accounted_for = set(self._language_files)

    def utterances(self, split: str, faults: Faults) -> list[ListedUtterance]:
        """Return what a split lists, in whichever form it has. Its other files are reported."""
        part = self._part(split)
        if len(part.folders) + len(part.listings) > 1:
            report(f"{split} is read from", [*part.folders, *part.listings], logging.INFO)
        utterances, used = self._read(part, split, faults)
        self._accounted_for |= used
        report_unread([path for path in part.files if path not in self._accounted_for], self._root)
        self._accounted_for.update(part.files)
        if split in ("train", WHOLE) and self._survey.corrections:
            utterances += read_corrections(self._survey.corrections, self._root, faults)
        return self._without_evaluated(utterances, part) if split == "train" else utterances

    def report_unread(self) -> None:
        """Report the files that belong to none of the splits that have been read."""
        report_unread([p for p in self._survey.files if p not in self._accounted_for], self._root)

    def lexicon(self) -> Path | None:
        """Return the lexicon file, if there is one."""
        return self._language_file(["lexicon.txt", "lexiconp.txt"], _LEXICON)

    def language_model(self) -> Path | None:
        """Return the ARPA file, if there is one."""
        return self._language_file(["lm.arpa", "lm.arpa.gz"], _LANGUAGE_MODEL)

    def _language_file(self, usual_names: list[str], pattern: re.Pattern[str]) -> Path | None:
        """Return a file of a usual name, or else the one match in the root or beside the splits."""
        for path in (self._root / name for name in usual_names):
            if os.path.lexists(path):  # A broken link counts, so that it is reported.
                return path
        homes = (self._root, self._survey.home)
        paths = [p for p in self._survey.shared if pattern.fullmatch(p.name) and p.parent in homes]
        paths = [path for path in paths if not self._survey.is_transcript(path)]
        return paths[0] if len(paths) == 1 else None

    def _part(self, split: str) -> _Part:
        if not self.has_splits and split in ("train", WHOLE):
            return _Part(self._data_folders or [self._root], [], self._survey.files)
        return self._survey.part(split)

    def _read(
        self, part: _Part, split: str, faults: Faults
    ) -> tuple[list[ListedUtterance], set[Path]]:
        """Return the utterances of a split, and the files that gave them."""
        config = self._config
        at_top = [path for path in part.files if path.parent in part.folders]
        if kaldi := [folder for folder in part.folders if (folder / "wav.scp").exists()]:
            utterances = [u for path in kaldi for u in read_data_directory(path, config, faults)]
            used = {folder / "wav.scp" for folder in kaldi}
        elif manifests := sort_manifests([*part.listings, *at_top]):
            if shared := [p for p in self._survey.shared if manifest_kind(p.name) == "recordings"]:
                manifests = {"recordings": shared, **manifests}
            utterances, used = read_manifests(manifests, config, faults)
        elif kaldi := [folder for folder in part.folders if (folder / "text").is_file()]:
            utterances = [u for path in kaldi for u in self._without_wav_scp(path, part, faults)]
            used = {folder / "text" for folder in kaldi}
        else:
            return self._read_documents(part, split, faults)
        keys = ("tiers", "columns", "transcript_suffix")
        warn_unused(config, keys, f"{split} is in Kaldi's or lhotse's files")
        return utterances, used | _audio_of(utterances, self._survey.audio)

    def _without_wav_scp(self, folder: Path, part: _Part, faults: Faults) -> list[ListedUtterance]:
        if audio := [path for path in part.files if is_audio(path.name) and folder in path.parents]:
            return read_data_directory(folder, self._config, faults, audio)
        raise input_error(folder, "this Kaldi data directory has no wav.scp, and no audio files")

    def _read_documents(
        self, part: _Part, split: str, faults: Faults
    ) -> tuple[list[ListedUtterance], set[Path]]:
        base = part.folders[0] if len(part.folders) == 1 else self._root
        audio = [path for path in part.files if is_audio(path.name)]
        recordings = self._recordings(part, audio)
        reading = self._reading(part.files, recordings, base, faults)
        is_by_column = not part.folders and not part.listings
        has_own_text = reading.segments or reading.used or not self._survey.splits
        if not has_own_text and (audio or reading.listed or is_by_column):
            reading = self._from_shared(split, {*audio, *reading.listed}, faults) or reading
            reading.used.update(part.listings)
        require_transcripts(
            reading, part.files if audio else [*part.files, *recordings.paths], base
        )
        # The other clips of Common Voice were left out on purpose.
        if not any(path.name == _VALIDATED for path in reading.used):
            add_untranscribed(reading, audio, recordings)
        reading.used.update(segment.audio for segment in reading.segments if segment.audio)
        return name_segments(reading.segments, base, part.folders), reading.used

    def _recordings(self, part: _Part, own_audio: list[Path]) -> Recordings:
        """Return a split's own audio; or else that of no split; or else, for its tables, all."""
        audio = own_audio or [path for path in self._survey.shared if is_audio(path.name)]
        if set(audio) == set(self._survey.audio) or not (audio or part.folders):
            return self._survey.recordings
        return Recordings(audio, self._root)

    def _reading(
        self, files: list[Path], recordings: Recordings, base: Path, faults: Faults
    ) -> Reading:
        paths = self._possible_transcripts(files)
        return read_documents(paths, recordings, base, self._config, faults, lambda: self._whole)

    def _possible_transcripts(self, files: list[Path]) -> list[Path]:
        files = [p for p in files if not is_audio(p.name) and p not in self._language_files]
        validated = {path.parent for path in files if path.name == _VALIDATED}
        return [p for p in files if not (_UNVALIDATED.fullmatch(p.name) and p.parent in validated)]

    @cached_property
    def _whole(self) -> Documents:
        """Return the files of every split. Their faults are left for the reading of their own."""
        paths = self._possible_transcripts(self._survey.files)
        return Documents(paths, self._survey.recordings, self._config, Faults())

    @cached_property
    def _shared(self) -> tuple[Reading, Faults]:
        """Return what the files of no split say, such as one table of all the recordings."""
        faults = Faults()
        reading = self._reading(self._survey.shared, self._survey.recordings, self._root, faults)
        lost = [s for s in reading.segments if not s.audio and not self._split_of(s)]
        names = [f"{segment.name} ({segment.place})" for segment in lost]
        report("Transcripts that have no audio, and so belong to no split", names)
        return reading, faults

    def _from_shared(self, split: str, audio: set[Path], faults: Faults) -> Reading | None:
        """Return what the files of no split say of a split's audio, or assign to the split."""
        shared, shared_faults = self._shared
        faults.found += shared_faults.found

        def belongs(segment: Segment) -> bool:
            if segment.audio and audio:
                return segment.audio in audio
            return split in (segment.split, self._split_of(segment))

        segments = list(filter(belongs, shared.segments))
        if segments or shared.doubts or shared_faults.found:
            return replace(shared, segments=segments, used=set(shared.used))
        return None

    def _split_of(self, segment: Segment) -> str | None:
        """Return the split that a row names, or else a folder in the path of its missing audio."""
        names = [segment.split] if segment.split else (segment.name or "").split("/")[:-1]
        return next(
            (s for s in map(self._survey.split_of, names) if s in self._survey.splits), None
        )

    def _without_evaluated(
        self, train: list[ListedUtterance], train_part: _Part
    ) -> list[ListedUtterance]:
        """Return train without what dev or test lists too, unless folders keep the splits apart."""
        evaluated: set[object] = set()
        for split in self._survey.splits.keys() & {"dev", "test"}:
            part = self._part(split)
            if not (part.folders and train_part.folders):
                with (
                    collecting_findings(),
                    suppress(InputError),
                ):  # Reading that split will tell of these.
                    evaluated.update(map(_speech, self._read(part, split, Faults())[0]))
        shared = [utterance.id for utterance in train if _speech(utterance) in evaluated]
        report("train: utterances left out, since dev or test has them too", shared)
        return [utterance for utterance in train if _speech(utterance) not in evaluated]


def has_listing(folder: Path) -> bool:
    """Return whether a folder is a Kaldi data directory, or has lhotse's manifests."""
    return any(folder.glob("wav.scp")) or bool(find_manifests(folder))


class _Survey:
    """The files below a root, and the splits that its folders, listings or tables' columns name.

    Attributes:
        splits: The folders and the listings of each split. One that a column names has neither.
        shared: The files that belong to no one split.
        corrections: The files of the stretches that runs have listed, which are none of the rest.
        home: The innermost folder that holds all the splits.
    """

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        self._root, self._config = root, config
        self.top_folders = sorted(p for p in root.iterdir() if p.is_dir() and not is_hidden(p.name))
        # A split's folder is walked on its own, so that it may link to what another holds.
        named = [folder for folder in self.top_folders if _split_in(folder.name)]
        files = walk(root, skipped=named, is_needed=not named)
        files += [path for folder in named for path in walk(folder)]
        self.corrections = list(filter(self._is_correction, files))
        self.files = [path for path in files if not self._is_correction(path)]
        self.audio = [path for path in self.files if is_audio(path.name)]
        self._stems = {plain_name(path.name) for path in self.audio}

        self._split_folders = _split_folders(root, named, self.files)
        outside = [path for path in self.files if path.parent not in self._split_folders]
        self._listings = set(filter(self._is_listing, outside))
        self.shared = [path for path in outside if path not in self._listings]
        folders = _by_split({folder: folder.name for folder in self._split_folders.values()})
        listings = _by_split({path: _part_name(path.name) for path in self._listings})
        self._names = {*folders, *listings} or self._splits_in_columns()
        self.splits = {
            self.split_of(name): (folders.get(name, []), listings.get(name, []))
            for name in self._names
        }
        parents = [
            path.parent for paths in (*folders.values(), *listings.values()) for path in paths
        ]
        self.home = Path(os.path.commonpath(parents or [root]))

    @cached_property
    def recordings(self) -> Recordings:
        return Recordings(self.audio, self._root)

    def split_of(self, name: str) -> str:
        """Return the split that a name stands for in this corpus, or else the name itself."""
        split = _split_in(name) or name
        if split == "eval":
            return next((other for other in ("test", "dev") if other not in self._names), split)
        return split

    def part(self, split: str) -> _Part:
        """Return the files of train, dev or test, or else of the folders and listings so named."""
        if split in self.splits:
            folders, listings = self.splits[split]
        elif (self._root / split).is_dir():
            return _Part([self._root / split], [], walk(self._root / split))
        else:
            folders = sorted({f for f in self._split_folders.values() if _has_words(f.name, split)})
            listings = sorted(path for path in self._listings if _has_words(path.name, split))
            if not folders and not listings:
                paths = {*self.top_folders, *self._split_folders.values(), *self._listings}
                names = abridge(sorted(str(path.relative_to(self._root)) for path in paths))
                cause = f"no such split. The root has: {names or 'none'}"
                raise input_error(self._root / split, cause)
        if listings:  # A Kaldi directory that lies deeper than they do was made from them.
            depth = len(listings[0].parts)
            folders = [f for f in folders if len(f.parts) <= depth or not has_listing(f)]
        return _Part(folders, listings, [*listings, *self._files_in(set(folders))])

    def _is_correction(self, path: Path) -> bool:
        """Return whether a file is of listed stretches, and has not been put in dev or test."""
        folders = path.parent.parts[len(self._root.parts) :]
        is_listed = any(name.startswith(PREFIX) for name in folders)
        return is_listed and set(map(_split_in, folders)) <= {None, "train"}

    def is_transcript(self, path: Path) -> bool:
        """Return whether a file has the name of a recording."""
        return plain_name(path.stem) in self._stems

    def _files_in(self, folders: set[Path]) -> list[Path]:
        """Return the files in a split's folders, less other splits' listings beside its own."""
        files = [path for path in self.files if self._split_folders.get(path.parent) in folders]
        splits = {_split_in(folder.name) for folder in folders}
        listings = [path for path in files if path.parent in folders and self._is_listing(path)]
        others = {path for path in listings if _split_in(_part_name(path.name)) not in splits}
        return files if len(others) == len(listings) else [p for p in files if p not in others]

    def _may_be_table(self, path: Path) -> bool:
        return suffix_of(path.name) in formats.TABLE_SUFFIXES and not self.is_transcript(path)

    def _is_listing(self, path: Path) -> bool:
        is_manifest = manifest_kind(path.name) is not None
        if not (is_manifest or self._may_be_table(path)) or not _split_in(_part_name(path.name)):
            return False
        document = Document(path, self._config.encoding, suffix_of(path.name))
        has_plain_name = _is_split_name(_part_name(path.name))
        try:
            is_clear = has_plain_name and document.suffix != ".txt"
            if is_manifest or (is_clear and path.stat().st_size > _SMALL_TABLE):
                return True
            tables = read_tables(document, self.recordings, self._config)
        except (InputError, OSError):  # Reading the split will say why.
            return has_plain_name
        return any(columns.rows or columns.table.faults for columns in tables)

    def _splits_in_columns(self) -> set[str]:
        names: set[str] = set()
        for path in filter(self._may_be_table, self.files):
            document = Document(path, self._config.encoding, suffix_of(path.name))
            is_likely = "split" in self._config.columns or document.suffix in SPREADSHEET.suffixes
            with suppress(InputError):
                if is_likely or _SPLIT_COLUMN.search(document.text, 0, _HEADER_CHARACTERS):
                    for columns in read_tables(document, self.recordings, self._config):
                        names.update(columns.values("split"))
        return set(filter(None, map(_split_in, names)))


def _split_in(name: str) -> str | None:
    """Return the split in a name such as ``Train``, ``test_clean`` or ``an4_cuts_dev``.

    The last one counts, since Kaldi's ``train_dev`` is a dev split.
    """
    words = (word.removesuffix("set").removesuffix("data") for word in reversed(words_in(name)))
    return next((_SPLITS_BY_WORD[word] for word in words if word in _SPLITS_BY_WORD), None)


def _is_split_name(name: str) -> bool:
    """Return whether a name is that of a split and no more, unlike ``dev_more``."""
    return " ".join(w for w in words_in(name) if w not in _KINDS_OF_LISTING) in _SPLITS_BY_WORD


def _part_name(file_name: str) -> str:
    """Return what a listing covers: ``dev clean`` for ``librispeech_cuts_dev-clean.jsonl.gz``."""
    words = words_in(_SHARD_AND_SUFFIX.sub("", file_name))
    first = max((index for index, word in enumerate(words) if _split_in(word)), default=0)
    return " ".join(word for word in words[first:] if word not in _KINDS_OF_LISTING)


def _has_words(name: str, part: str) -> bool:
    return f" {' '.join(words_in(part))} " in f" {' '.join(words_in(name))} "


def _split_folders(root: Path, named_at_top: list[Path], files: list[Path]) -> dict[Path, Path]:
    """Return, for each folder that lies in a split's folder or is one, that split's folder.

    A name such as ``Val`` or ``train ride`` counts only where the corpus as a whole bears it out.
    """
    are_at_top = any(folder.name.lower() in SPLITS for folder in named_at_top)
    split_folders = {}
    for parent in {*named_at_top, *(path.parent for path in files)}:
        names = parent.parts[len(root.parts) :]
        depths = [depth for depth, name in enumerate(names) if _split_in(name)]
        if depths and (depths[0] == 0 or not are_at_top):
            depth = min(depths, key=lambda depth: not _is_split_name(names[depth]))
            split_folders[parent] = root.joinpath(*names[: depth + 1])
    splits = {_split_in(folder.name) for folder in split_folders.values()}
    is_borne_out = (
        any(_split_in(folder.name) == "test" for folder in named_at_top)
        or ("train" in splits and len(splits) > 1)
        or 2 * sum(path.parent in split_folders for path in files) >= len(files)
    )
    return split_folders if are_at_top or (is_borne_out and not has_listing(root)) else {}


def _by_split(names: dict[Path, str]) -> dict[str, list[Path]]:
    """Return each split's paths. Beside ``dev``, ``dev_more`` and ``old/dev`` are left out."""
    ranks: dict[str, dict[Path, tuple[int, ...]]] = defaultdict(dict)
    for path, name in sorted(names.items()):
        split = _split_in(name) or ""
        ranks[split][path] = (not _is_split_name(name), len(path.parts), path.name != split)
    best = {split: min(ranks[split].values()) for split in ranks}
    return {split: [p for p in ranks[split] if ranks[split][p] == best[split]] for split in ranks}


def _audio_of(utterances: Iterable[ListedUtterance], files: Sequence[Path]) -> set[Path]:
    """Return those of the audio ``files`` that utterances are read from, or that commands name."""
    paths: set[str] = set()
    names: set[str] = set()
    for audio in filter(None, (utterance.audio for utterance in utterances)):
        for source in audio.sources if isinstance(audio, Recording) else [audio]:
            if source.type == "file":
                paths.add(source.source)
            elif source.type == "command":
                names.update(Path(word.strip("\"'")).name for word in source.source.split())
    others = {
        path for path in files if str(path.absolute()) not in paths and path.name not in names
    }
    real_paths = set(map(os.path.realpath, paths)) if others else set()  # They may be links.
    return {path for path in files if path not in others or os.path.realpath(path) in real_paths}


def _speech(utterance: ListedUtterance) -> tuple[object, ...]:
    """Return what is the same for two listings of one utterance."""
    audio = utterance.audio.source if isinstance(utterance.audio, AudioSource) else utterance.place
    return audio, utterance.start, utterance.text
