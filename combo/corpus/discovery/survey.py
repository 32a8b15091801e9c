"""A first look at the files below a corpus's root, before any split is read."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from combo.corpus import formats
from combo.corpus.config import CorpusConfig
from combo.corpus.discovery.split_names import is_split_name, part_name, split_named
from combo.corpus.faults import InputError
from combo.corpus.file_names import is_audio, is_hidden, plain_name, suffix_of, walk
from combo.corpus.formats import spreadsheet
from combo.corpus.formats.base import Document
from combo.corpus.manifests import manifest_kind
from combo.corpus.pairing.documents import read_tables
from combo.corpus.pairing.recordings import Recordings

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
