"""The one way in which files reach a user's ``out`` folder, so that nobody's work is lost.

A folder has a ledger of what combo wrote in it: each file's hash, and which command wrote it.
A command may replace a file that it wrote itself and that has not changed since. It replaces any
other only under ``overwrite``, and then keeps a copy. It never replaces one of its own inputs.
"""

import hashlib
import json
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import TypedDict

from filelock import FileLock

from combo.common.errors import ComboError, abridge, require
from combo.common.files import explaining_full_disk, hash_file, write_text

log = logging.getLogger(__name__)

BACKUPS = "combo-backups"  # the folder in ``out`` for copies of what was replaced
_HIDDEN_FOLDER = ".combo"  # the folder for the ledger, its lock, and files still being written
_FORMAT_VERSION = 1
_ABANDONED_SECONDS = 24 * 3600  # Unfinished files of this age are those of a killed command.


class _LedgerEntry(TypedDict):
    """What the ledger knows of one file."""

    # The hash before the latest stays too, since a command may be killed as it replaces a file.
    hashes: list[str]
    # These are the names of the command that wrote it. There are none if the file was adopted.
    commands: list[str]


class Outputs:
    """The files that one command writes in ``folder``. It is used like this::

        with Outputs("out", "align", inputs=[checkpoint]).staging() as folder:
            write_text(folder / "words.ctm", text)

    Args:
        command: Tells this command from others that have the same ``inputs``.
        inputs: The files and folders that it reads. None stands for one that was not given.
        overwrite: Whether to replace, and keep a copy of, files that are not this command's own.
    """

    def __init__(
        self,
        folder: str | PathLike[str],
        command: str,
        inputs: Iterable[str | PathLike[str] | None] = (),
        overwrite: bool = False,
    ) -> None:
        self.folder, self._overwrite = Path(folder).expanduser(), overwrite
        require(
            self.folder.is_dir() or not self.folder.exists(), f"{folder} is a file. Give a folder."
        )
        self._command, self._inputs = command, _resolved(inputs)
        self.names: list[str] = []  # the hashes by which the ledger knows this command
        self.same_as(*self._inputs)
        self._hidden = self.folder / _HIDDEN_FOLDER
        self.backup: Path | None = None  # the folder of this command's copies, once there are any

    def also_reading(self, *inputs: str | PathLike[str] | None) -> None:
        """Protect more inputs, which do not make this another command."""
        self._inputs += _resolved(inputs)

    def same_as(self, *inputs: str | PathLike[str] | None) -> None:
        """Count the command with these inputs as this one, as where a path has another name."""
        # A command stays the same if its folder is moved, whether alone or with its inputs.
        absolute = _resolved(inputs)
        relative = [os.path.relpath(path, self.folder.resolve()) for path in absolute]
        names = [_command_hash(self._command, paths) for paths in (absolute, relative)]
        self.names = list(dict.fromkeys([*self.names, *names]))

    def reserve(self, *names: str) -> None:
        """Raise now, before any work, if files of these names could not be written."""
        self._protected_among([name for name in names if self._exists(name)], self._read_ledger())

    @contextmanager
    def staging(self, renewing: Collection[str] = (), keeps: bool = False) -> Iterator[Path]:
        """Yield an empty folder, whose files move to the same places in ``out`` after the block.

        If any of them may not, none does.

        Args:
            renewing: Patterns of names, such as ``textgrids/*``. This command's earlier files of
                such names are deleted, unless they have been changed.
            keeps: Whether to keep a copy even of this command's own earlier files.
        """
        with explaining_full_disk(self.folder):
            self._hidden.mkdir(parents=True, exist_ok=True)
            self._remove_abandoned()
            with tempfile.TemporaryDirectory(".partial", dir=self._hidden) as staged:
                yield Path(staged)
                with FileLock(self._hidden / "lock"):
                    self._move_in(Path(staged), renewing, keeps)

    def write(self, name: str, text: str) -> None:
        """Write one text file, as :meth:`staging` would."""
        with self.staging() as folder:
            write_text(folder / name, text)

    def adopt(self, patterns: Iterable[str]) -> None:
        """Start a ledger in a folder that has none, with the files that match ``patterns``.

        They are taken to be from a version of combo that kept no ledger. Any command may replace
        them, and keeps a copy when it does.
        """
        self._hidden.mkdir(parents=True, exist_ok=True)
        with FileLock(self._hidden / "lock"):
            if not (self._hidden / "ledger.json").exists():
                ledger = {
                    name: _LedgerEntry(hashes=[self._hash(name)], commands=[])
                    for name in self._matching(patterns)
                }
                self._write_ledger(ledger)

    def own_files(self) -> set[Path]:
        """Return the files in ``out`` that this command wrote, and that nobody has changed."""
        ledger = self._read_ledger()
        names = (name for name in ledger if not self._why_protected(name, ledger))
        return {(self.folder / name).resolve() for name in names}

    def is_input(self, path: Path) -> bool:
        """Return whether ``path`` is an input, or lies in one that does not hold all of ``out``."""
        resolved, out = path.resolve(), self.folder.resolve()
        return any(
            resolved.is_relative_to(source) and not out.is_relative_to(source)
            for source in self._inputs
        )

    def _move_in(self, staged: Path, renewing: Collection[str], keeps: bool) -> None:
        """Move the staged files into ``out``, once all are allowed and any copies are made."""
        ledger = self._read_ledger()
        files = (path for path in staged.rglob("*") if path.is_file())
        new_hashes = {path.relative_to(staged).as_posix(): hash_file(path) for path in files}
        old_hashes = {name: self._hash(name) for name in new_hashes if self._exists(name)}
        added = sorted(new_hashes.keys() - old_hashes.keys())
        replaced = [name for name in old_hashes if old_hashes[name] != new_hashes[name]]
        protected = self._protected_among(replaced, ledger)
        unwritten = [name for name in self._matching(renewing) if name not in new_hashes]
        stale = [name for name in unwritten if not self._why_protected(name, ledger)]

        own_lost = {*replaced, *stale} - set(protected)
        loses_adopted = any(not ledger[name]["commands"] for name in own_lost)
        if protected or loses_adopted or (keeps and own_lost):
            # The files of a checkpoint are only of use together, so unchanged ones are copied too.
            self._back_up([*old_hashes, *unwritten], shown=protected or replaced or stale)

        for name, digest in new_hashes.items():
            hashes = [digest]
            if name in own_lost:
                hashes.append(old_hashes[name])
            ledger[name] = _LedgerEntry(hashes=hashes, commands=self.names)
        self._write_ledger(ledger)
        # A checkpoint's JSON is replaced and names the added files, so it comes after them.
        for name in added + replaced:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(staged / name, self.folder / name)
        for name in stale:
            (self.folder / name).unlink()
            del ledger[name]
        if stale:
            self._write_ledger(ledger)

    def _protected_among(self, names: Sequence[str], ledger: dict[str, _LedgerEntry]) -> list[str]:
        """Return the files that are not this command's own, or raise if they must stay."""
        reasons = {}
        for name in names:
            path = self.folder / name
            require(not self.is_input(path), f"{path} is an input. Name another out.")
            require(not path.is_dir(), f"{path} is a folder. Move it, or name another out.")
            if reason := self._why_protected(name, ledger):
                reasons[name] = reason
        if reasons and not self._overwrite:
            lines = [f"{self.folder / name}: {reason}" for name, reason in reasons.items()]
            listing = abridge(lines, "\n  ")
            raise ComboError(
                f"These files would be replaced:\n  {listing}\nName another out. Or set "
                f"overwrite=true, which first copies them to {self.folder / BACKUPS}."
            )
        return list(reasons)

    def _why_protected(self, name: str, ledger: dict[str, _LedgerEntry]) -> str | None:
        """Return why a file is not this command's to replace, or None if it is."""
        if self.is_input(self.folder / name):
            return "it is an input"
        if name not in ledger:
            return "combo has no record of writing it"
        if self._hash(name) not in ledger[name]["hashes"]:
            return "it has been changed since combo wrote it"
        if ledger[name]["commands"] and set(self.names).isdisjoint(ledger[name]["commands"]):
            return "another command wrote it"
        return None

    def _back_up(self, names: Iterable[str], shown: Sequence[str]) -> None:
        """Copy files to a dated folder of backups. The log names those in ``shown``."""
        names = [name for name in names if (self.folder / name).exists()]
        if self.backup is None or any((self.backup / name).exists() for name in names):
            (self.folder / BACKUPS).mkdir(exist_ok=True)
            stamp, number = time.strftime("%Y-%m-%d-%H%M%S"), 1
            while (self.folder / BACKUPS / f"{stamp}-{number}").exists():
                number += 1
            self.backup = self.folder / BACKUPS / f"{stamp}-{number}"
        for name in names:
            (self.backup / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(self.folder / name, self.backup / name)
        log.info("%s keeps a copy of the earlier %s.", self.backup, abridge(shown))

    def _exists(self, name: str) -> bool:
        return os.path.lexists(self.folder / name)

    def _hash(self, name: str) -> str:
        path = self.folder / name
        return hash_file(path) if path.is_file() else ""

    def _matching(self, patterns: Iterable[str]) -> list[str]:
        paths = (path for pattern in patterns for path in self.folder.glob(pattern))
        return sorted(
            {path.relative_to(self.folder).as_posix() for path in paths if path.is_file()}
        )

    def _read_ledger(self) -> dict[str, _LedgerEntry]:
        """Return the entries by file name. Without a ledger that can be read, all files stay."""
        try:
            ledger = json.loads((self._hidden / "ledger.json").read_bytes())
            return ledger["files"] if ledger["format"] == _FORMAT_VERSION else {}
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return {}

    def _write_ledger(self, files: dict[str, _LedgerEntry]) -> None:
        ledger = {"format": _FORMAT_VERSION, "files": files}
        write_text(self._hidden / "ledger.json", json.dumps(ledger))

    def _remove_abandoned(self) -> None:
        for path in self._hidden.glob("*.partial"):
            with suppress(OSError):  # Another command may finish with it meanwhile.
                if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    shutil.rmtree(path)


def _resolved(paths: Iterable[str | PathLike[str] | None]) -> list[Path]:
    return [Path(path).expanduser().resolve() for path in paths if path]


def _command_hash(command: str, inputs: Iterable[object]) -> str:
    """Return a hash, since a ledger may be shared with its folder and must hold no path."""
    return hashlib.sha256(json.dumps([command, *map(str, inputs)]).encode()).hexdigest()[:12]
