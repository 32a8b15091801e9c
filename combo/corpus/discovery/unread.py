"""Lists the files that look like data and were not read."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from lhotse import Recording

from combo.corpus import formats
from combo.corpus.faults import report
from combo.corpus.file_names import count_suffixes, is_audio, is_notice, suffix_of
from combo.corpus.utterances import Utterance

_DATA_SUFFIXES = formats.SUFFIXES | {
    *(".trs", ".exb", ".flextext", ".xml", ".ttml", ".ctm", ".mlf", ".wrd", ".par"),
    *(".doc", ".docx", ".odt", ".rtf", ".parquet", ".arrow", ".zip", ".tar", ".tgz", ".7z", ".rar"),
    *(".scp", ".dict", ".dic", ".lex", ".arpa", ".lm", ".raw", ".pcm"),
}
_MOST_LISTED = 50  # files of one folder. More are given as a count


def report_unread(files: Iterable[Path], root: Path) -> None:
    """Report those of ``files`` that may hold speech, transcripts, a lexicon or an LM."""
    groups: dict[Path, list[Path]] = defaultdict(list)
    for path in filter(_looks_like_data, files):
        groups[root.joinpath(*path.parts[len(root.parts) : -1][:1])].append(path)
    items: list[object] = []
    for folder, paths in groups.items():
        if len(paths) > _MOST_LISTED:
            items.append(f"{len(paths):,} files in {folder}: {count_suffixes(paths)}")
        else:
            items += paths
    report("Files that look like data, and were not read", items)


def audio_of(utterances: Iterable[Utterance], audio: Sequence[Path]) -> set[Path]:
    """Those of the files in ``audio`` that the utterances are read from, or that commands name."""
    paths: set[str] = set()
    names: set[str] = set()
    for utterance in utterances:
        own = utterance.audio
        for source in own.sources if isinstance(own, Recording) else filter(None, [own]):
            if source.type == "file":
                paths.add(source.source)
            elif source.type == "command":
                names.update(Path(word.strip("\"'")).name for word in source.source.split())
    found = {each for each in audio if str(each.absolute()) in paths or each.name in names}
    if others := [each for each in audio if each not in found]:  # which may be links
        real = set(map(os.path.realpath, paths))
        found.update(each for each in others if os.path.realpath(each) in real)
    return found


def _looks_like_data(path: Path) -> bool:
    is_data = is_audio(path.name) or suffix_of(path.name) in _DATA_SUFFIXES
    return is_data and (not is_notice(path.name) or path.name.lower().startswith("lexicon"))
