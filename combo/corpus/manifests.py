"""lhotse manifests: cuts, or recordings with supervisions.

They are parsed here, not by lhotse, so that faults have line numbers and no command runs unasked.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from lhotse import Recording

from combo.corpus.config import CorpusConfig
from combo.corpus.faults import Fault, Faults, refusal, report
from combo.corpus.manifest_audio import Item, ManifestAudio
from combo.corpus.text import read_text
from combo.corpus.utterances import Utterance

Manifests = dict[str, list[Path]]  # by their kind: cuts, recordings or supervisions

_MANIFEST = re.compile(r"(?!\.).*(cuts|recordings|supervisions).*\.jsonl?(\.gz)?")
_ROUNDING, _LARGEST_OVERRUN = 0.02, 0.5  # seconds before and after a recording


def manifest_kind(name: str) -> str | None:
    """The kind of manifest that a file's name gives, if any."""
    match = _MANIFEST.fullmatch(name)
    return match[1] if match else None


def sort_manifests(paths: Iterable[Path]) -> Manifests:
    """The manifests among ``paths``. A lone ``recordings.json`` is somebody's own table."""
    manifests: Manifests = {}
    for path in paths:
        if kind := manifest_kind(path.name):
            manifests.setdefault(kind, []).append(path)
    return {} if list(manifests) == ["recordings"] else manifests


def find_manifests(folder: Path) -> Manifests:
    """The manifests that lie in a folder itself."""
    return sort_manifests(sorted(folder.glob("*.json*")))


def read_manifests(
    manifests: Manifests, config: CorpusConfig, faults: Faults
) -> tuple[list[Utterance], set[Path]]:
    """One utterance for each supervision, from the cuts if there are any; and the files read."""
    reader = _Reader(config, faults)
    if "cuts" in manifests:
        utterances = reader.cuts(manifests["cuts"])
    elif len(manifests) == 2:
        utterances = reader.supervisions(manifests["supervisions"], manifests["recordings"])
    else:
        folder = manifests["supervisions"][0].parent
        raise refusal(folder, "lhotse manifests must be cuts, or recordings and supervisions")
    paths = manifests.get("cuts") or [*manifests["supervisions"], *manifests["recordings"]]
    return utterances, {*paths, *reader.audio.files}


class _Reader:
    def __init__(self, config: CorpusConfig, faults: Faults) -> None:
        self._config, self._faults = config, faults
        self.audio = ManifestAudio(config)

    def cuts(self, paths: list[Path]) -> list[Utterance]:
        """Windows and overlapping speech put a supervision in several cuts. It is read once."""
        whole: dict[tuple[Any, ...], Utterance] = {}
        partial: dict[str, Fault] = {}
        bare: list[tuple[str, Utterance]] = []
        places: dict[tuple[Path, str], str] = {}
        ids: set[str] = set()
        for path, place, cut in self._items(paths):
            with self._checking(place):
                if (earlier := places.setdefault((path, cut["id"]), place)) != place:
                    raise refusal(place, f"the id {cut['id']} is repeated from {earlier}")
                recording, supervisions = self.audio.of_cut(cut, path, place)
                if not supervisions:
                    item = {"start": 0, "duration": recording.duration, **cut}
                    bare.append((recording.id, self._utterance(item, recording, place)))
                for item in supervisions:
                    key = (item["id"], recording.id, item["duration"], item.get("text"))
                    if _sticks_out(item, recording):
                        partial[item["id"]] = Fault(
                            place, f"{item['id']} has only part of its audio"
                        )
                    elif key not in whole:
                        name = f"{cut['id']}-{item['id']}" if item["id"] in ids else item["id"]
                        whole[key] = self._utterance({**item, "id": name}, recording, place)
                        ids.add(item["id"])
        cut_off = [fault for key, fault in partial.items() if key not in ids]
        report("Supervisions skipped, since their cuts were saved without the rest", cut_off)
        supervised = {key[1] for key in whole}
        return [*whole.values(), *(each for key, each in bare if key not in supervised)]

    def supervisions(self, paths: list[Path], recording_paths: list[Path]) -> list[Utterance]:
        recordings: dict[str, Recording] = {}
        places: dict[str, str] = {}
        for path, place, item in self._items(recording_paths):
            with self._checking(place):
                if (key := item["id"]) in places:
                    raise refusal(place, f"the id {key} is repeated from {places[key]}")
                places[key] = place
                recordings[key] = self.audio.recording(item, path, place)
        utterances, faulty = [], places.keys() - recordings.keys()
        for _, place, item in self._items(paths):
            with self._checking(place):
                places.pop(item["recording_id"], None)
                if item["recording_id"] not in faulty:
                    recording = recordings.get(item["recording_id"])
                    utterances.append(self._utterance(item, recording, place))
        report(f"{paths[0]}: recordings that no supervision uses", list(places))
        return utterances

    def _items(self, paths: list[Path]) -> Iterator[tuple[Path, str, Item]]:
        for path in paths:
            text = read_text(path, self._config.encoding)
            whole = text.lstrip().startswith("[")
            for number, line in enumerate([text] if whole else text.split("\n"), start=1):
                if not line.strip():
                    continue
                try:
                    parsed = json.loads(line)
                except (ValueError, RecursionError) as error:
                    self._faults.add(f"{path}:{number}", f"not valid JSON ({error})")
                    continue
                if whole:
                    yield from ((path, f"{path} item {n}", i) for n, i in enumerate(parsed, 1))
                else:
                    yield path, f"{path}:{number}", parsed

    @contextmanager
    def _checking(self, place: str) -> Iterator[None]:
        """Record an item of the wrong shape as a fault."""
        with self._faults.collecting():
            try:
                yield
            except KeyError as error:
                raise refusal(place, f"the field {error} is missing") from None
            except (AssertionError, AttributeError, LookupError, TypeError, ValueError) as error:
                raise refusal(place, f"not a usable lhotse manifest entry ({error})") from None

    def _utterance(self, item: Item, recording: Recording | None, place: str) -> Utterance:
        start, duration = float(item["start"]), float(item["duration"])
        if not (-_ROUNDING <= start < math.inf and duration >= 0):
            raise ValueError("start and duration must be numbers of at least 0")
        text, speaker = item.get("text"), item.get("speaker")
        utterance = Utterance(
            id=str(item["id"]),
            place=place,
            audio=recording,
            text=None if text is None else str(text),
            speaker=None if speaker is None else str(speaker),
            start=max(start, 0.0),
            end=start + duration,
        )
        if recording is None:
            return utterance
        named = item.get("channel") or 0
        channels = list(map(int, named)) if isinstance(named, list) else [int(named)]
        channel = next((each for each in channels if each == self._config.channel), min(channels))
        for source in recording.sources:
            if channel in source.channels and source.type != "memory" and not recording.transforms:
                is_free = self._config.channel is None and channels == source.channels
                column = None if is_free else source.channels.index(channel)
                return replace(utterance, audio=source, recording_id=recording.id, channel=column)
        return replace(utterance, channel=channel)


def _sticks_out(supervision: Item, recording: Recording) -> bool:
    """Whether a supervision begins before the audio that was saved of it, or ends well after it."""
    start, end = supervision["start"], supervision["start"] + supervision["duration"]
    return start < -_ROUNDING or end > recording.duration + _LARGEST_OVERRUN
