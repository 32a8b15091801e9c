"""A user's own corpus: its speech, in splits or not, and any lexicon and LM."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from lhotse import AudioSource

from combo import formats
from combo.common.errors import Faults, InputError, abridge, gathering, input_error, report
from combo.config.corpus import CorpusConfig, warn_unused
from combo.corpus.audio_folder import (
    EVAL,
    SPLITS,
    add_untranscribed,
    audio_of,
    is_split_name,
    name_passages,
    part_name,
    report_unread,
    require_transcripts,
    split_named,
)
from combo.corpus.documents import Documents, Reading, read_documents, read_tables
from combo.corpus.file_names import is_audio, is_hidden, plain_name, suffix_of, walk, words_in
from combo.corpus.kaldi import read_data_directory
from combo.corpus.manifests import find_manifests, manifest_kind, read_manifests, sort_manifests
from combo.corpus.recordings import Recordings, Segment
from combo.corpus.utterances import ListedUtterance
from combo.formats import tables as spreadsheet
from combo.formats.base import Document, Transcript

log = logging.getLogger(__name__)

# --- A first look at the files below a corpus's root, before any split is read.

_SMALL_TABLE = 1000  # bytes, which may be a header and no more
_SPLIT_COLUMN = re.compile(r"\b(split|subset|set|partition)\b", re.IGNORECASE)
_HEADER_CHARACTERS = 5000


class Survey:
    """A split's folder is walked on its own, so that it may link to what another holds."""

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        self.root, self._config = root, config
        self.folders = sorted(p for p in root.iterdir() if p.is_dir() and not is_hidden(p.name))
        self.split_folders = [folder for folder in self.folders if split_named(folder.name)]
        self.files = walk(root, skipped=self.split_folders, is_needed=not self.split_folders)
        self.files += [path for folder in self.split_folders for path in walk(folder)]
        self.audio = [path for path in self.files if is_audio(path.name)]
        self._stems = {plain_name(path.name) for path in self.audio}

    @cached_property
    def recordings(self) -> Recordings:
        return Recordings(self.audio, self.root)

    def among_files(self, paths: Iterable[Path]) -> set[Path]:
        """The files below the root that ``paths`` lead to."""
        real = {path.name: path.resolve() for path in paths}
        return {p for p in self.files if p.name in real and p.resolve() == real[p.name]}

    def is_transcript(self, path: Path) -> bool:
        """Whether a file has the name of a recording."""
        return plain_name(path.stem) in self._stems

    def is_listing(self, path: Path) -> bool:
        """Whether a file is a manifest, or a table of recordings, that is named for a split."""
        is_manifest = manifest_kind(path.name) is not None
        if not (is_manifest or self._may_be_table(path)):
            return False
        if not split_named(name := part_name(path.name)):
            return False
        try:
            is_clear = is_split_name(name) and suffix_of(path.name) != ".txt"
            if is_manifest or (is_clear and path.stat().st_size > _SMALL_TABLE):
                return True
            tables = read_tables(self._document(path), self.recordings, self._config)
        except (InputError, OSError):  # reading the split says why
            return is_split_name(name)
        return any(columns.rows or columns.table.faults for columns in tables)

    def splits_in_columns(self) -> set[str]:
        """The splits that tables assign their rows to."""
        names: set[str] = set()
        for document in map(self._document, filter(self._may_be_table, self.files)):
            with suppress(InputError):
                if (
                    "split" in self._config.columns
                    or document.suffix in spreadsheet.SPREADSHEET.suffixes
                    or _SPLIT_COLUMN.search(document.text, 0, _HEADER_CHARACTERS)
                ):
                    for columns in read_tables(document, self.recordings, self._config):
                        names.update(columns.values("split"))
        return set(filter(None, map(split_named, names)))

    def _may_be_table(self, path: Path) -> bool:
        return suffix_of(path.name) in formats.TABLE_SUFFIXES and not self.is_transcript(path)

    def _document(self, path: Path) -> Document:
        return Document(path, self._config.encoding, suffix_of(path.name))


# --- Divides a root's files among its splits, by the names of folders and listings.


class Part(NamedTuple):
    """The files of one split."""

    folders: list[Path]
    listings: list[Path]  # tables and manifests that lie outside those folders
    files: list[Path]  # the listings, and all in the folders


class Parts:
    """The splits that a root's folders, listings or tables' columns name."""

    def __init__(self, survey: Survey) -> None:
        self._survey, self._root = survey, survey.root
        self._inside = _split_folders(survey)
        outside = [path for path in survey.files if path.parent not in self._inside]
        self._all_listings = set(filter(survey.is_listing, outside))
        self.shared = [path for path in outside if path not in self._all_listings]
        folders = _by_split({folder: folder.name for folder in self._inside.values()})
        listings = _by_split({path: part_name(path.name) for path in self._all_listings})
        found = {*folders, *listings} or survey.splits_in_columns()
        self._eval = "test" if "test" not in found else "dev" if "dev" not in found else EVAL
        self._places = {
            self.split_of(name): (folders.get(name, []), listings.get(name, [])) for name in found
        }
        self.splits = set(self._places)

    @property
    def home(self) -> Path:
        """The innermost folder that holds all the splits."""
        paths = [path.parent for place in self._places.values() for own in place for path in own]
        return Path(os.path.commonpath(paths)) if paths else self._root

    def split_of(self, name: str) -> str:
        """The split that a name stands for in this corpus, or else the name itself."""
        split = split_named(name) or name
        return self._eval if split == EVAL else split

    def part(self, split: str) -> Part | None:
        """The files of train, dev or test, or else of the folders and listings of that name."""
        if split in self._places:
            folders, listings = self._places[split]
        elif (self._root / split).is_dir():
            return Part([self._root / split], [], walk(self._root / split))
        else:
            folders = sorted({f for f in self._inside.values() if _has_words(f.name, split)})
            listings = sorted(path for path in self._all_listings if _has_words(path.name, split))
            if not folders and not listings:
                return None
        if listings:  # a Kaldi directory that lies deeper than they do was made from them
            depth = len(listings[0].parts)
            folders = [f for f in folders if len(f.parts) <= depth or not has_listing(f)]
        return Part(folders, listings, [*listings, *self._files_in(set(folders))])

    def names(self) -> list[str]:
        """Of the folders and listings that a user may have meant."""
        paths = {*self._survey.folders, *self._inside.values(), *self._all_listings}
        return sorted(str(path.relative_to(self._root)) for path in paths)

    def _files_in(self, folders: set[Path]) -> list[Path]:
        """Should a split's folder hold the listings of all splits, only its own are given."""
        files = [path for path in self._survey.files if self._inside.get(path.parent) in folders]
        own = {split_named(folder.name) for folder in folders}
        listings = [p for p in files if p.parent in folders and self._survey.is_listing(p)]
        others = {path for path in listings if split_named(part_name(path.name)) not in own}
        return files if len(others) == len(listings) else [p for p in files if p not in others]


def has_listing(folder: Path) -> bool:
    """Whether a folder is a Kaldi data directory, or has lhotse's manifests."""
    return any(folder.glob("wav.scp")) or bool(find_manifests(folder))


def _split_folders(survey: Survey) -> dict[Path, Path]:
    """For each folder that lies in a split's folder, or is one, that folder.

    A name such as ``Val`` or ``train ride`` counts only where the corpus as a whole bears it out.
    """
    root, named = survey.root, survey.split_folders
    are_at_top = any(folder.name.lower() in SPLITS for folder in named)
    inside = {}
    for parent in {*named, *(path.parent for path in survey.files)}:
        names = parent.parts[len(root.parts) :]
        depths = [depth for depth, name in enumerate(names) if split_named(name)]
        if depths and (depths[0] == 0 or not are_at_top):
            depth = next((each for each in depths if is_split_name(names[each])), depths[0])
            inside[parent] = root.joinpath(*names[: depth + 1])
    if are_at_top:
        return inside
    if has_listing(root):
        return {}
    splits = {split_named(folder.name) for folder in inside.values()}
    has_test = any(split_named(folder.name) == "test" for folder in named)
    hold_most = 2 * sum(path.parent in inside for path in survey.files) >= len(survey.files)
    return inside if has_test or hold_most or ("train" in splits and len(splits) > 1) else {}


def _by_split(names: dict[Path, str]) -> dict[str, list[Path]]:
    """Each split's paths. Beside ``dev``, ``dev_more`` is left out, and so is ``old/dev``."""
    found: dict[str, list[Path]] = defaultdict(list)
    for path in sorted(names):
        found[split_named(names[path]) or ""].append(path)

    def best(split: str, paths: Iterable[Path]) -> list[Path]:
        ranks = {p: (not is_split_name(names[p]), len(p.parts), p.name != split) for p in paths}
        lowest = min(ranks.values())
        return [path for path, rank in ranks.items() if rank == lowest]

    return {split: best(split, paths) for split, paths in found.items()}


def _has_words(name: str, part: str) -> bool:
    return f" {' '.join(words_in(part))} " in f" {' '.join(words_in(name))} "


# --- Reads the files of one split: as Kaldi's, as lhotse's, or as recordings with transcripts.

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

    def read(
        self, part: Part, split: str, faults: Faults
    ) -> tuple[list[ListedUtterance], set[Path]]:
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

    def _without_wav_scp(self, folder: Path, part: Part, faults: Faults) -> list[ListedUtterance]:
        audio = [path for path in part.files if is_audio(path.name) and folder in path.parents]
        if not audio:
            raise input_error(
                folder, "this Kaldi data directory has no wav.scp, and no audio files"
            )
        return read_data_directory(folder, self._config, faults, audio)

    def _pair(
        self, part: Part, split: str, faults: Faults
    ) -> tuple[list[ListedUtterance], set[Path]]:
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

        def belongs(passage: Segment) -> bool:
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

    def _split_of(self, passage: Segment) -> str | None:
        """By its row's own word for it, or else by a folder in the path of its missing audio."""
        names = [passage.split] if passage.split else (passage.name or "").split("/")[:-1]
        return next((s for s in map(self._parts.split_of, names) if s in self._parts.splits), None)


# --- A user's own corpus: its speech, in splits or not, and any lexicon and LM.

WHOLE = "all"  # the split that is all of a root that names no splits
SYNTHETIC_MARKER = "SYNTHETIC.txt"  # a file of this name in the root marks synthetic speech

_LEXICON = re.compile(r".+\.(dict|dic|lex)|(.*lexicon.*|dictionary)\.(txt|csv|tsv)", re.IGNORECASE)
_LANGUAGE_MODEL = re.compile(r".+\.(arpa|lm)(\.gz)?", re.IGNORECASE)


class Folder:
    """The layout of ``corpus=folder``."""

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        if not root.is_dir():
            raise input_error(root, "corpus.root is not a folder")
        self._root, self._survey = root, Survey(root, config)
        self._parts = Parts(self._survey)
        splits, top = self._parts.splits, self._survey.folders
        self._described = [] if has_listing(root) else list(filter(has_listing, top))
        self.has_splits = bool(splits) or len(self._described) > 1
        is_misspelt = bool(splits) and any(each.name.lower().startswith("test") for each in top)
        lacks = {"dev": "dev" not in splits, "test": "test" not in splits and not is_misspelt}
        has_train = "train" in splits or not self.has_splits
        self.held_out = tuple(name for name in lacks if lacks[name] and has_train)
        self.synthetic = (root / SYNTHETIC_MARKER).is_file()
        if self.synthetic:
            log.warning("This is synthetic speech: its error rates say nothing about real speech.")
        own = [config.lexicon or self.lexicon(), config.lm or self.language_model(), config.text]
        own.append(config.letter_to_sound)
        self._accounted = self._survey.among_files(Path(each).expanduser() for each in own if each)
        self._reader = PartReader(self._survey, self._parts, config, set(self._accounted))

    def utterances(self, split: str, faults: Faults) -> list[ListedUtterance]:
        """What a split lists, in whichever form it has. Its other files are reported."""
        part = self._part(split)
        if len(part.folders) + len(part.listings) > 1:
            names = [str(path) for path in (*part.folders, *part.listings)]
            report(f"{split} is read from", names, logging.INFO)
        fresh = [path for path in part.files if path not in self._accounted]
        self._accounted.update(fresh)
        utterances, used = self._reader.read(part, split, faults)
        self._accounted |= used
        report_unread([path for path in fresh if path not in used], self._root)
        return self._without_evaluated(utterances, part) if split == "train" else utterances

    def report_unread(self) -> None:
        """Report the files that belong to none of the splits that have been read."""
        report_unread([p for p in self._survey.files if p not in self._accounted], self._root)

    def lexicon(self) -> Path | None:
        """The lexicon file, if there is one."""
        return self._first("lexicon.txt", "lexiconp.txt") or self._only(_LEXICON)

    def language_model(self) -> Path | None:
        """The ARPA file, if there is one."""
        return self._first("lm.arpa", "lm.arpa.gz") or self._only(_LANGUAGE_MODEL)

    def _part(self, split: str) -> Part:
        if not self.has_splits and split in ("train", WHOLE):
            return Part(self._described or [self._root], [], self._survey.files)
        if (part := self._parts.part(split)) is None:
            found = abridge(self._parts.names()) or "none"
            raise input_error(self._root / split, f"no such split. The root has: {found}")
        return part

    def _without_evaluated(self, train: list[ListedUtterance], own: Part) -> list[ListedUtterance]:
        """Unless folders keep the splits apart, train may list speech that dev or test does."""
        evaluated: set[object] = set()
        for split in self._parts.splits & {"dev", "test"}:
            if not ((part := self._part(split)).folders and own.folders):
                with gathering(), suppress(InputError):  # these are told when that split is read
                    evaluated.update(map(_speech, self._reader.read(part, split, Faults())[0]))
        shared = [each.id for each in train if _speech(each) in evaluated]
        report("train: utterances left out, since dev or test has them too", shared)
        return [each for each in train if _speech(each) not in evaluated]

    def _first(self, *names: str) -> Path | None:
        # A broken link counts, so that it is reported and not taken for an absent file.
        paths = (self._root / name for name in names)
        return next((path for path in paths if path.exists() or path.is_symlink()), None)

    def _only(self, pattern: re.Pattern[str]) -> Path | None:
        """The one file with such a name in the root, or in a folder around all the splits."""
        homes = {self._root, self._parts.home}
        found = [p for p in self._parts.shared if pattern.fullmatch(p.name) and p.parent in homes]
        found = [path for path in found if not self._survey.is_transcript(path)]
        return found[0] if len(found) == 1 else None


def _speech(utterance: ListedUtterance) -> tuple[object, ...]:
    """What is the same for two listings of one utterance."""
    audio = utterance.audio
    is_file = isinstance(audio, AudioSource) and audio.type == "file"
    where = audio.source if audio and is_file else utterance.place
    return where, utterance.start, utterance.text
