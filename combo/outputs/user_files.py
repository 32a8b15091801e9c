"""Writes a copy of a user's own ELAN file or TextGrid, with text filled in or with more tiers.

Every character that is not asked to change stays, and so do the encoding and the line ends. The one
exception is a relative link to media, which must still lead there from the copy.
"""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from combo.common.errors import InputError, input_error
from combo.common.files import atomic_file
from combo.common.outputs import Outputs
from combo.common.text import read_verbatim
from combo.corpus.added_tiers import PHRASES
from combo.corpus.annotated_files import format_of
from combo.corpus.annotations import Match
from combo.corpus.recordings import Recordings
from combo.corpus.tiers import Timeline, end_of
from combo.formats.base import Annotation, Tier
from combo.formats.elan import declared_encoding
from combo.outputs.annotations import Layout, Turn, tiers_of
from combo.outputs.editing import Editor, NewTier
from combo.outputs.elan import ElanEditor
from combo.outputs.textgrid import TextGridEditor
from combo.scoring.hypotheses import Word

log = logging.getLogger(__name__)

_SLACK_SECONDS = 0.05  # by which a word may overrun its annotation, and be cut to fit it


class EditedFile:
    """A user's file, with the changes that its copy gets. Turns are in the time of the recording.

    Args:
        match: The file as it was read, with its recording.
        recordings: Those among which a link that is out of date finds its file.
        encoding: Its code page, if it is not Unicode.

    Attributes:
        has_annotations: Whether any of its tiers has any, even empty ones.

    Raises:
        InputError: If it is an ELAN file that counts time in frames of video.
    """

    def __init__(self, match: Match, recordings: Recordings, encoding: str | None) -> None:
        self.path, self.audio = match.transcript.path, match.audio
        self.has_annotations = any(tier.annotations for tier in match.transcript.tiers)
        self._match, self._recordings = match, recordings
        text, self._encoding = read_verbatim(self.path, encoding or declared_encoding(self.path))
        is_elan = format_of(self.path) == "eaf"
        self._editor: Editor = ElanEditor(text) if is_elan else TextGridEditor(text)
        if isinstance(self._editor, ElanEditor) and not self._editor.in_milliseconds:
            raise input_error(self.path, "its times are in frames. Save it again in ELAN")
        self._tiers: list[NewTier] = []

    def fill(self, tier: Tier, annotation: Annotation, text: str) -> None:
        """Give an empty annotation its text."""
        self._editor.fill(tier.name, annotation.key, text)

    def add_below(self, tier: Tier, turns: Sequence[Turn], layout: Layout) -> None:
        """Add tiers of the words or phones of one of the user's tiers, such as ``tx: words``.

        They are not named ``tx - words``, which in a TextGrid says that tx is a speaker.
        """
        parents, names = {PHRASES: self._timed_ancestor(tier)}, {}
        for kind, parent_kind in layout.items():
            spans = self._in_file_time([span for turn in turns for span in turn.spans(kind)])
            parent = parents[parent_kind]
            nested = None if parent is None else _nested(spans, parent)
            names[kind] = self._free_name(f"{tier.name}: {kind}")
            spans = spans if nested is None else nested
            parent_name = None if parent is None or nested is None else parent.name
            self._tiers.append(NewTier(names[kind], kind, spans, tier.participant, parent_name))
            annotations = [
                Annotation(span.start, span.end, span.text, 0, key=kind) for span in spans
            ]
            parents[kind] = Tier(names[kind], annotations)

    def add_turns(self, turns: Sequence[Turn], layout: Layout) -> None:
        """Add the tiers that a new file would have for these turns."""
        for tier in tiers_of(turns, layout, self._editor.tier_names):
            self._tiers.append(tier._replace(spans=self._in_file_time(tier.spans)))

    def write(self, path: Path, home: Path) -> None:
        """Write the copy, which will finally lie in the folder ``home``."""
        self._editor.add_tiers(self._tiers)
        if isinstance(self._editor, ElanEditor):
            self._editor.relink(self._linked, home)
        text = self._editor.edited()
        try:
            data = text.encode(self._encoding)
        except UnicodeEncodeError:
            log.warning(
                "%s is written in UTF-8, since %s lacks letters.", path.name, self._encoding
            )
            data = text.encode()
        with atomic_file(path) as temporary:
            temporary.write_bytes(data)

    def _linked(self, name: str) -> Path | None:
        """Return the file that a link names: where it says, or beside this one, as ELAN looks."""
        folder, name = self.path.parent, name.replace("\\", "/")
        for path in (folder / name, folder / name.rpartition("/")[2]):
            if os.path.isfile(path):  # noqa: PTH113, since pathlib raises for too long a name
                return path
        with suppress(InputError):
            found = self._recordings.find(name, folder)
            if found and found.suffix.lower() == Path(name).suffix.lower():
                return found
        return None

    def _timed_ancestor(self, tier: Tier) -> Tier | None:
        """Return the tier itself or its nearest ancestor that ELAN lets timed tiers depend on."""
        tiers = {other.name: other for other in self._match.transcript.tiers}
        for _ in tiers:  # This bounds the climb, should the parents form a circle.
            if not tier.is_symbolic and all(annotation.key for annotation in tier.annotations):
                return tier
            if tier.parent not in tiers:
                break
            tier = tiers[tier.parent]
        return None

    def _in_file_time(self, spans: Sequence[Word]) -> list[Word]:
        """Return spans in order, less the file's offset, and cut where any overlaps the last."""
        shifted, end = [], 0.0
        for span in sorted(spans, key=lambda span: span.start):
            first, last = (round(time - self._match.offset, 3) for time in (span.start, span.end))
            if last > max(first, end):
                shifted.append(Word(span.text, max(first, end), last))
                end = last
        return shifted

    def _free_name(self, name: str) -> str:
        taken = self._editor.tier_names | {tier.name for tier in self._tiers}
        names = (name, *(f"{name} ({copy})" for copy in range(2, len(taken) + 3)))
        return next(name for name in names if name not in taken)


def without_outputs(files: Sequence[Path], source: Path, outputs: Outputs) -> list[Path]:
    """Return the files that were found at ``source``, less earlier outputs that lie among them."""
    if not source.is_dir():
        return list(files)
    out, own = outputs.folder.resolve(), outputs.own_files()
    holds_out = out != source.resolve() and out.is_relative_to(source.resolve())
    return [
        file
        for file in files
        if file.resolve() not in own and not (holds_out and file.resolve().is_relative_to(out))
    ]


def _nested(spans: Sequence[Word], parent: Tier) -> list[Word] | None:
    """Return the spans, each cut to fit one of the parent's annotations, or None if one cannot."""
    timeline, nested = Timeline(parent.annotations), []
    for span in spans:
        middle = (span.start + span.end) / 2
        for around in timeline.during(Annotation(middle, middle + 1e-9, "", 0)):
            start, end = max(span.start, around.start), min(span.end, end_of(around))
            if start - span.start <= _SLACK_SECONDS and span.end - end <= _SLACK_SECONDS:
                nested.append(Word(span.text, start, end))
                break
        else:
            return None
    return nested
