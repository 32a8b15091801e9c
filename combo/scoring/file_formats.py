"""Tells which formats a reference and a hypothesis file have, by their names and content."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from combo.corpus.config import CorpusConfig
from combo.corpus.file_names import suffix_of
from combo.corpus.formats.base import PLAIN_SUFFIXES
from combo.corpus.text import read_lines
from combo.scoring.corpus_files import is_corpus_file, read_corpus_file
from combo.scoring.records import (
    TIMED_FORMATS,
    TRACK_FORMATS,
    TRN_LINE,
    Lines,
    TranscriptFile,
    read_records,
    without_comments,
)

log = logging.getLogger(__name__)

_SECONDS = r"(?:\d+\.\d*|\.?\d+|\*)"
_TIMES = rf"(?P<times>{_SECONDS}\s+{_SECONDS})"
_TIMED_LINES = {
    "ctm": re.compile(rf"(\S+\s+){{2}}{_TIMES}(\s+\S+){{1,4}}(\s+;;.*)?"),
    "stm": re.compile(rf"(\S+\s+){{3}}{_TIMES}(\s.*)?"),
}
_SIDES = ("ref", "hyp")
_MANY_LINES = 20  # so many sentences hardly ever all start with different words
_LIKE_AN_ID = re.compile(r"[A-Za-z]|.*[\d_/].*")


def read_both(
    paths: Sequence[Path], formats: Sequence[str | None], configs: Sequence[CorpusConfig]
) -> list[TranscriptFile]:
    """Return the reference and the hypothesis. A format of None is to be detected.

    ``configs`` give each side's encoding, and the tiers and columns to read.
    """
    corpora: dict[int, TranscriptFile] = {}
    lines: list[Lines] = []
    found, starts = [], []
    for side, (path, format, config) in enumerate(zip(paths, formats, configs, strict=True)):
        if format == "corpus" or (not format and _needs_corpus_readers(path, config)):
            corpora[side] = read_corpus_file(path, config, _SIDES[side])
            lines.append([])
            found.append(corpora[side].format)
            starts.append([key for r in corpora[side].records for key in (r.name, r.utterance)])
        else:
            lines.append(read_lines(path, config.encoding))
            found.append(format or _format(path, lines[side]))
            starts.append([text.split(maxsplit=1)[0] for _, text in without_comments(lines[side])])
    start_alike = bool(starts[1]) and set(starts[1]) <= set(starts[0])
    if start_alike and set(found) == {"text", "trn"} and "trn" not in formats:
        found = ["text", "text"]  # one has lines that happen to end with a note in parentheses
    plain = [side for side in (0, 1) if found[side] == "text" and not formats[side]]
    if plain and _lack_ids(plain, found, lines, starts):
        for side in plain:
            found[side] = "lines"
    return [
        corpora.get(side) or read_records(path, found[side], lines[side], configs[side].encoding)
        for side, path in enumerate(paths)
    ]


def _needs_corpus_readers(path: Path, config: CorpusConfig) -> bool:
    is_chosen = bool(config.tiers or config.columns or config.transcript_suffix)
    if is_chosen:
        return True
    is_plain = suffix_of(path.name) in PLAIN_SUFFIXES and path.is_file()
    if is_plain and _format(path, read_lines(path, config.encoding)) in TRACK_FORMATS:
        return False
    return is_corpus_file(path, config.encoding)


def _format(path: Path, lines: Lines) -> str:
    suffix = path.name.lower().removesuffix(".gz").rpartition(".")[2]
    if suffix in TRACK_FORMATS or (suffix == "trn" and _is_trn(lines, share=0)):
        return suffix
    texts = [text for _, text in without_comments(lines)]
    for name, pattern in _TIMED_LINES.items():
        times = [match["times"] for text in texts if (match := pattern.fullmatch(text))]
        if 2 * len(times) > len(texts) and "." in "".join(times):  # whole numbers may be words
            return name
    return "trn" if _is_trn(lines, share=0.5) else "text"


def _is_trn(lines: Lines, share: float) -> bool:
    """Whether more than that share of the lines end with an id of their own."""
    lines = without_comments(lines)
    ids = {match[2] for _, text in lines if (match := TRN_LINE.fullmatch(text))}
    return len(ids) > share * len(lines)


def _lack_ids(
    plain: Sequence[int], formats: Sequence[str], lines: Sequence[Lines], starts: list[list[str]]
) -> bool:
    """Whether the lines of the ``plain`` sides start with words. A doubt is warned of."""
    firsts = [first for side in plain for first in starts[side]]
    if not firsts or 2 * sum(map(bool, map(_LIKE_AN_ID.fullmatch, firsts))) > len(firsts):
        return False
    said, recognised = starts
    if len(plain) == 1:
        other = formats[1 - plain[0]]
        is_unrelated = other in TIMED_FORMATS and set(said).isdisjoint(recognised)
        return other == "lines" or is_unrelated
    are_unique = all(len(set(own)) == len(own) for own in starts)
    has_words = any(len(text.split(maxsplit=1)) > 1 for _, text in lines[0])
    is_by_chance = said == recognised != sorted(recognised)  # a recogniser sorts its ids
    agree = set(recognised) <= set(said) and not is_by_chance
    has_ids = are_unique and has_words and (agree or len(said) >= _MANY_LINES)
    log.warning(
        "The first words of the lines, such as %s, are read as ids and are not scored. If the "
        "files have no ids, set ref_format=lines hyp_format=lines."
        if has_ids
        else "The files seem to have no ids, so they are compared line by line. If first words "
        "such as %s are ids, set ref_format=text hyp_format=text.",
        firsts[0],
    )
    return not has_ids
