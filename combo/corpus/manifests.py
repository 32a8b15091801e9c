"""lhotse manifests: cuts, or recordings with supervisions.

They are parsed here, not by lhotse, so that faults have line numbers and no command runs unasked.
"""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from lhotse import AudioSource, Recording

from combo.corpus.config import CorpusConfig
from combo.corpus.faults import Faults, refusal, report
from combo.corpus.text import read_text
from combo.corpus.utterances import Utterance, locate_audio, pipe_source

_MANIFEST = re.compile(r"(?!\.).*(cuts|recordings|supervisions).*\.jsonl?(\.gz)?")
_TRANSFORMS = ("Resample", "Speed", "Tempo", "Volume")  # those that read no other audio

_Item = dict[str, Any]


def find_manifests(folder: Path) -> dict[str, list[Path]]:
    """A folder's manifests by their kind: ``cuts``, ``recordings`` or ``supervisions``."""
    manifests: dict[str, list[Path]] = {}
    for path in sorted(folder.glob("*.json*")):
        if match := _MANIFEST.fullmatch(path.name):
            manifests.setdefault(match[1], []).append(path)
    return manifests


def read_manifests(folder: Path, config: CorpusConfig, faults: Faults) -> list[Utterance]:
    """One utterance for each supervision, from the cuts if there are any."""
    manifests, reader = find_manifests(folder), _Reader(folder, config, faults)
    if "cuts" in manifests:
        return reader.cuts(manifests["cuts"])
    if len(manifests) < 2:
        raise refusal(folder, "lhotse manifests must be cuts, or recordings and supervisions")
    return reader.supervisions(manifests["supervisions"], manifests["recordings"])


class _Reader:
    def __init__(self, folder: Path, config: CorpusConfig, faults: Faults) -> None:
        self._folder, self._config, self._faults = folder, config, faults

    def cuts(self, paths: list[Path]) -> list[Utterance]:
        utterances = []
        for place, cut in self._items(paths):
            with self._checking(place):
                if cut.get("type", "MonoCut") not in ("MonoCut", "MultiCut", "Cut"):
                    raise ValueError(f"a {cut['type']} cannot be read; save its audio first")
                recording = self._recording(cut["recording"], place)
                for supervision in cut.get("supervisions") or [{**cut, "start": 0.0}]:
                    supervision = {"channel": cut.get("channel"), **supervision}
                    utterances.append(self._utterance(supervision, recording, place, cut["start"]))
        return utterances

    def supervisions(self, paths: list[Path], recording_paths: list[Path]) -> list[Utterance]:
        recordings: dict[str, Recording] = {}
        places: dict[str, str] = {}
        for place, item in self._items(recording_paths):
            with self._checking(place):
                if (key := item["id"]) in places:
                    raise refusal(place, f"the id {key} is repeated from {places[key]}")
                places[key] = place
                recordings[key] = self._recording(item, place)
        utterances, faulty = [], places.keys() - recordings.keys()
        for place, item in self._items(paths):
            with self._checking(place):
                places.pop(item["recording_id"], None)
                if item["recording_id"] not in faulty:
                    recording = recordings.get(item["recording_id"])
                    utterances.append(self._utterance(item, recording, place))
        report(f"{self._folder}: recordings that no supervision uses", list(places))
        return utterances

    def _items(self, paths: list[Path]) -> Iterator[tuple[str, _Item]]:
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
                    yield from ((f"{path} item {n}", item) for n, item in enumerate(parsed, 1))
                else:
                    yield f"{path}:{number}", parsed

    @contextmanager
    def _checking(self, place: str) -> Iterator[None]:
        """Record an item of the wrong shape as a fault."""
        with self._faults.collecting():
            try:
                yield
            except KeyError as error:
                raise refusal(place, f"the field {error} is missing") from None
            except (AssertionError, AttributeError, TypeError, ValueError) as error:
                raise refusal(place, f"not a usable lhotse manifest entry ({error})") from None

    def _recording(self, item: _Item, place: str) -> Recording:
        for transform in item.get("transforms") or []:
            if transform["name"] not in _TRANSFORMS:
                raise ValueError(f"{transform['name']} cannot be applied; save the audio first")
        recording = Recording.from_dict(dict(item))
        recording.sources = [self._source(source, place) for source in recording.sources]
        return recording

    def _source(self, source: AudioSource, place: str) -> AudioSource:
        name = str(source.source)
        if source.type == "file":
            found = locate_audio(name, self._folder)
        elif source.type == "command":
            found = pipe_source(name, place, self._config)
        else:
            raise ValueError(f"audio of type {source.type} cannot be read; save it to files")
        return replace(found, channels=list(map(int, source.channels)))

    def _utterance(
        self, item: _Item, recording: Recording | None, place: str, offset: float = 0.0
    ) -> Utterance:
        start, duration = offset + float(item["start"]), float(item["duration"])
        if not (0 <= start < math.inf and duration >= 0):
            raise ValueError("start and duration must be numbers of at least 0")
        text, speaker = item.get("text"), item.get("speaker")
        utterance = Utterance(
            id=str(item["id"]),
            place=place,
            audio=recording,
            text=None if text is None else str(text),
            speaker=None if speaker is None else str(speaker),
            start=start,
            end=start + duration,
        )
        if recording is None:
            return utterance
        channel = item.get("channel") or 0
        if isinstance(channel, list):
            channel = self._config.channel if self._config.channel in channel else min(channel)
        channel = int(channel)
        for source in recording.sources:
            if channel in source.channels and not recording.transforms:
                column = source.channels.index(channel)
                return replace(utterance, audio=source, recording_id=recording.id, channel=column)
        return replace(utterance, channel=channel)
