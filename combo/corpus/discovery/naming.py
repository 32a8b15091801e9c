"""The ids and speakers that utterances get from their files, in training and transcription."""

import logging
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from combo.corpus.discovery.split_names import SPLITS
from combo.corpus.file_names import plain_name, telling_names
from combo.corpus.pairing.passages import Passage
from combo.corpus.sound.sources import file_source
from combo.corpus.utterances import Utterance

log = logging.getLogger(__name__)

_MOST_WITH_ONE_NAME = 3  # recordings. A tier's name that more share is that of their language


def name_passages(
    passages: Sequence[Passage], base: Path, split_folders: Collection[Path] = ()
) -> list[Utterance]:
    """Utterances whose ids and speakers, where no file gives them, follow from their paths."""
    by_audio: dict[Path, list[Passage]] = defaultdict(list)
    missing: dict[str, Utterance] = {}
    for each in passages:
        if each.audio:
            by_audio[each.audio].append(each)
        else:
            name = each.name or each.place
            missing.setdefault(name, Utterance(name, each.place, None, each.text))
    ids = _recording_ids(by_audio, base)
    speakers = _folder_speakers(by_audio, base, {each.name for each in split_folders} - {base.name})
    if len(set(speakers.values())) == 1 and all(each.is_row for each in passages):
        # The one folder of a table's audio names a speaker only if the files are named after it.
        speakers = {path: name for path, name in speakers.items() if name and name in path.name}
    by_tier = _tiers_name_speakers(passages, has_others=any(speakers.values()))
    utterances = []
    for audio, own in by_audio.items():
        source, recording = file_source(audio), ids[audio]
        for key, each in _numbered(own, recording):
            named = each.speaker or (each.tier if by_tier else None)
            speaker = named or speakers.get(audio)
            is_folder = bool(speaker) and not named
            place = each.place if each.is_timed or each.is_row else str(audio)
            span = each.start, each.end
            about = (each.text, speaker, recording, *span)
            utterances.append(Utterance(key, place, source, *about, speaker_is_folder=is_folder))
    return [*utterances, *missing.values()]


def _numbered(passages: list[Passage], recording: str) -> Iterator[tuple[str, Passage]]:
    """Each passage after its id. Timed ones are numbered in order, as in ``talk-001``."""
    width = max(3, len(str(len(passages))))
    for number, each in enumerate(sorted(passages, key=lambda each: each.start), start=1):
        yield each.name or (f"{recording}-{number:0{width}}" if each.is_timed else recording), each


def _tiers_name_speakers(passages: Sequence[Passage], has_others: bool) -> bool:
    """They do if their names differ. One name does only if it is in a few recordings."""
    named = [each for each in passages if each.tier and not each.speaker]
    is_rare = len({each.audio for each in named}) <= _MOST_WITH_ONE_NAME
    return len({each.tier for each in named}) > 1 or (is_rare and not has_others)


def _recording_ids(audio: Collection[Path], base: Path) -> dict[Path, str]:
    """Stems or, if any two are equal, paths from ``base`` such as ``anna/01``."""
    stems = {path: plain_name(path.name) for path in audio}
    if len(set(stems.values())) == len(stems):
        return stems
    log.info("%s: file names repeat, so ids include the subfolder, as in anna/01.", base)
    return {
        path: unicodedata.normalize("NFC", "/".join([*_subfolders(path, base), stem]))
        for path, stem in stems.items()
    }


def _folder_speakers(
    audio: Collection[Path], base: Path, splits: Collection[str]
) -> dict[Path, str | None]:
    """The first subfolder of each file, looking inside any folder that surrounds all the rest."""
    below = {path: _subfolders(path, base) for path in audio}
    names = {
        folders: [n for n in telling_names(folders) if n not in splits and n.lower() not in SPLITS]
        for folders in set(below.values())
    }
    depth = _speaker_depth([names[folders] for folders in below.values()])
    return {path: next(iter(names[folders][depth:]), None) for path, folders in below.items()}


def _speaker_depth(chains: list[list[str]]) -> int:
    """The first level at which the folders differ, if most files lie that deep."""
    for depth in range(max(map(len, chains), default=0)):
        names = [chain[depth] for chain in chains if len(chain) > depth]
        if len(set(names)) > 1:
            return depth if 2 * len(names) > len(chains) else 0
    return 0


def _subfolders(path: Path, base: Path) -> tuple[str, ...]:
    """The folders between ``base`` and a file. Of a file that lies elsewhere, all of its own."""
    is_inside = path.parts[: len(base.parts)] == base.parts
    return path.parts[len(base.parts) if is_inside else 1 : -1]
