"""Reading lhotse manifests: cuts, or recordings with supervisions.

They are parsed here, and not by lhotse, so that faults have line numbers and no command runs
unasked. Each supervision becomes one utterance. Its audio may be in a file, come from a command,
lie in the archives of a Shar folder, or be mixed from other cuts.
"""

import io
import json
import math
import re
import tarfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import soundfile
from lhotse import AudioSource, MonoCut, MultiCut, Recording
from lhotse.cut import Cut, MixedCut, MixTrack, PaddingCut
from lhotse.utils import compute_num_samples

from combo.audio.sources import load_with_lhotse
from combo.common.errors import Fault, Faults, input_error, report
from combo.common.text import read_text
from combo.config.corpus import CorpusConfig
from combo.corpus.utterances import ListedUtterance, locate_audio, pipe_source

_Item = dict[str, Any]  # one entry of a manifest, as JSON gives it

_TRANSFORMS = ("Resample", "Speed", "Tempo", "Volume")  # those that read no other audio
_SHARD = re.compile(r"cuts(\.\d+)?\.jsonl(\.gz)?")

Manifests = dict[str, list[Path]]  # by their kind: cuts, recordings or supervisions

_MANIFEST = re.compile(r"(?!\.).*(cuts|recordings|supervisions).*\.jsonl?(\.gz)?")
_ROUNDING, _LARGEST_OVERRUN = 0.02, 0.5  # seconds before and after a recording


def manifest_kind(name: str) -> str | None:
    """Return the kind of manifest that a file's name gives, if any.

    >>> manifest_kind("an4_cuts_train.jsonl.gz"), manifest_kind("notes.json")
    ('cuts', None)
    """
    match = _MANIFEST.fullmatch(name)
    return match[1] if match else None


def sort_manifests(paths: Iterable[Path]) -> Manifests:
    """Return the manifests among ``paths`` by kind. A lone ``recordings.json`` is not one.

    It is more likely to be somebody's own table.
    """
    manifests: Manifests = {}
    for path in paths:
        if kind := manifest_kind(path.name):
            manifests.setdefault(kind, []).append(path)
    return {} if list(manifests) == ["recordings"] else manifests


def find_manifests(folder: Path) -> Manifests:
    """Return the manifests that lie directly in a folder, by kind."""
    return sort_manifests(sorted(folder.glob("*.json*")))


def read_manifests(
    manifests: Manifests, config: CorpusConfig, faults: Faults
) -> tuple[list[ListedUtterance], set[Path]]:
    """Read the cuts if there are any, or else the supervisions and recordings.

    Returns:
        An utterance for each supervision, less those that are added to ``faults``, and the files
        that were read.
    """
    reader = _Reader(config, faults)
    if "cuts" in manifests:
        utterances = reader.cuts(manifests["cuts"])
    elif len(manifests) == 2:
        utterances = reader.supervisions(manifests["supervisions"], manifests["recordings"])
    else:
        folder = manifests["supervisions"][0].parent
        raise input_error(folder, "lhotse manifests must be cuts, or recordings and supervisions")
    paths = manifests.get("cuts") or [*manifests["supervisions"], *manifests["recordings"]]
    return utterances, {*paths, *reader.audio.files}


class _Reader:
    """A reader of manifests, which records each faulty item and goes on."""

    def __init__(self, config: CorpusConfig, faults: Faults) -> None:
        self._config, self._faults = config, faults
        self.audio = _ManifestAudio(config)

    def cuts(self, paths: list[Path]) -> list[ListedUtterance]:
        """Return an utterance for each supervision, and for each cut whose recording has none.

        Windows and overlapping speech put a supervision in several cuts. It is read once.
        """
        complete: dict[tuple[Any, ...], ListedUtterance] = {}
        incomplete: dict[str, Fault] = {}
        unsupervised: list[tuple[str, ListedUtterance]] = []
        places: dict[tuple[Path, str], str] = {}
        ids: set[str] = set()
        for path, place, cut in self._items(paths):
            with self._checking(place):
                earlier = places.setdefault((path, cut["id"]), place)
                if earlier != place:
                    raise input_error(place, f"the id {cut['id']} is repeated from {earlier}")
                recording, supervisions = self.audio.of_cut(cut, path, place)
                if not supervisions:
                    item = {"start": 0, "duration": recording.duration, **cut}
                    unsupervised.append((recording.id, self._utterance(item, recording, place)))
                for item in supervisions:
                    key = (item["id"], recording.id, item["duration"], item.get("text"))
                    if _sticks_out(item, recording):
                        incomplete[item["id"]] = Fault(
                            place, f"{item['id']} has only part of its audio"
                        )
                    elif key not in complete:
                        name = f"{cut['id']}-{item['id']}" if item["id"] in ids else item["id"]
                        complete[key] = self._utterance({**item, "id": name}, recording, place)
                        ids.add(item["id"])
        cut_off = [fault for key, fault in incomplete.items() if key not in ids]
        report("Supervisions skipped, since their cuts were saved without the rest", cut_off)
        supervised = {key[1] for key in complete}
        return [
            *complete.values(),
            *(utterance for key, utterance in unsupervised if key not in supervised),
        ]

    def supervisions(self, paths: list[Path], recording_paths: list[Path]) -> list[ListedUtterance]:
        """Return an utterance for each supervision, but for those of faulty recordings."""
        recordings: dict[str, Recording] = {}
        places: dict[str, str] = {}
        for path, place, item in self._items(recording_paths):
            with self._checking(place):
                key = item["id"]
                if key in places:
                    raise input_error(place, f"the id {key} is repeated from {places[key]}")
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

    def _items(self, paths: list[Path]) -> Iterator[tuple[Path, str, _Item]]:
        """Yield the file, the place for messages, and each item of JSON or JSON Lines files."""
        for path in paths:
            text = read_text(path, self._config.encoding)
            is_list = text.lstrip().startswith("[")
            for number, line in enumerate([text] if is_list else text.split("\n"), start=1):
                if not line.strip():
                    continue
                try:
                    parsed = json.loads(line)
                except (ValueError, RecursionError) as error:
                    self._faults.add(f"{path}:{number}", f"not valid JSON ({error})")
                    continue
                if is_list:
                    for index, item in enumerate(parsed, start=1):
                        yield path, f"{path} item {index}", item
                else:
                    yield path, f"{path}:{number}", parsed

    @contextmanager
    def _checking(self, place: str) -> Iterator[None]:
        """Record an item of the wrong shape as a fault."""
        with self._faults.collecting():
            try:
                yield
            except KeyError as error:
                raise input_error(place, f"the field {error} is missing") from None
            except (AssertionError, AttributeError, LookupError, TypeError, ValueError) as error:
                raise input_error(place, f"not a usable lhotse manifest entry ({error})") from None

    def _utterance(self, item: _Item, recording: Recording | None, place: str) -> ListedUtterance:
        """Return a supervision's utterance. It reads its source directly if that is unaltered."""
        start, duration = float(item["start"]), float(item["duration"])
        if not (-_ROUNDING <= start < math.inf and duration >= 0):
            raise ValueError("start and duration must be numbers of at least 0")
        text, speaker = item.get("text"), item.get("speaker")
        utterance = ListedUtterance(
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
        channel = next(
            (number for number in channels if number == self._config.channel), min(channels)
        )
        for source in recording.sources:
            if channel in source.channels and source.type != "memory" and not recording.transforms:
                is_any_channel = self._config.channel is None and channels == source.channels
                column = None if is_any_channel else source.channels.index(channel)
                return replace(utterance, audio=source, recording_id=recording.id, channel=column)
        return replace(utterance, channel=channel)


class _ManifestAudio:
    """A maker of recordings from items. An item of the wrong shape raises Python's own errors."""

    def __init__(self, config: CorpusConfig) -> None:
        self._config = config
        self._archives: dict[Path, dict[str, tarfile.TarInfo]] = {}
        self.files: set[Path] = set()  # those that an _OnDemand source reads

    def recording(self, item: _Item, manifest: Path, place: str, cut_id: str = "") -> Recording:
        """Return a recording with checked sources. A Shar archive holds it under ``cut_id``."""
        for transform in item.get("transforms") or []:
            if transform["name"] not in _TRANSFORMS:
                raise ValueError(f"{transform['name']} cannot be applied; save the audio first")
        recording = Recording.from_dict(dict(item))
        recording.sources = [
            self._source(source, manifest, place, cut_id) for source in recording.sources
        ]
        return recording

    def of_cut(self, item: _Item, manifest: Path, place: str) -> tuple[Recording, list[_Item]]:
        """Return a cut's recording, and its supervisions in the time of that recording."""
        if "tracks" not in item and item.get("type") != "PaddingCut":
            recording = self.recording(item["recording"], manifest, place, item["id"])
            return recording, _supervisions(item, item["start"])
        mix = self._cut(item, manifest, place)
        samples = compute_num_samples(mix.duration, mix.sampling_rate)
        source = _OnDemand([0], partial(_render, mix))
        recording = Recording(mix.id, [source], mix.sampling_rate, samples, mix.duration)
        return recording, [
            {**supervision, "channel": 0} for supervision in _supervisions(item, 0.0)
        ]

    def _cut(self, item: _Item, manifest: Path, place: str) -> Cut:
        """Return lhotse's own cut, with checked sources and no more than its sound."""
        if "tracks" in item:
            tracks = [
                MixTrack(
                    self._cut(track["cut"], manifest, place),
                    **{key: value for key, value in track.items() if key not in ("cut", "type")},
                )
                for track in item["tracks"]
            ]
            if item.get("transforms"):
                raise ValueError("a mix's own transforms cannot be applied; save the audio first")
            return MixedCut(item["id"], tracks)
        if "recording" not in item and "feat_value" in item:
            rate = item["sampling_rate"]
            samples = compute_num_samples(item["duration"], rate)
            return PaddingCut(item["id"], item["duration"], rate, 0.0, num_samples=samples)
        recording = self.recording(item["recording"], manifest, place, item["id"])
        self.files.update(
            Path(source.source) for source in recording.sources if source.type == "file"
        )
        cut_class = MultiCut if isinstance(item["channel"], list) else MonoCut
        return cut_class(
            item["id"], item["start"], item["duration"], item["channel"], recording=recording
        )

    def _source(self, source: AudioSource, manifest: Path, place: str, cut_id: str) -> AudioSource:
        name, channels = str(source.source), list(map(int, source.channels))
        if source.type == "shar" and (shard := _SHARD.search(manifest.name)):
            archive = manifest.with_name(f"recording{shard[1] or ''}.tar")
            member = self._members(archive).get(cut_id)
            if member is None:
                raise input_error(place, f"{archive} has no audio for {cut_id}")
            return _OnDemand(
                channels, partial(_read_bytes, archive, member.offset_data, member.size)
            )
        if source.type == "file":
            located = locate_audio(name, manifest.parent)
        elif source.type == "command":
            located = pipe_source(name, place, self._config)
        else:
            raise ValueError(f"audio of type {source.type} cannot be read; save it to files")
        return replace(located, channels=channels)

    def _members(self, archive: Path) -> dict[str, tarfile.TarInfo]:
        """Return an archive's audio files by the ids of their cuts, without unpacking any."""
        if archive not in self._archives:
            try:
                with tarfile.open(archive, "r:") as tar:
                    self._archives[archive] = {
                        member.name.rpartition(".")[0]: member
                        for member in tar
                        if not member.name.endswith((".json", ".nodata", ".nometa"))
                    }
            except (OSError, tarfile.TarError) as error:
                raise input_error(archive, f"this Shar archive cannot be read ({error})") from None
            self.files.add(archive)
        return self._archives[archive]


class _OnDemand(AudioSource):
    """Audio in memory that is made whenever it is asked for, and so is never all held at once."""

    def __init__(self, channels: list[int], make: Callable[[], bytes]) -> None:
        self.type, self.channels, self.video, self._make = "memory", channels, None, make

    @property
    def source(self) -> bytes:
        return self._make()


def _supervisions(cut: _Item, offset: float) -> list[_Item]:
    """Return the supervisions of a cut and of its audible tracks, ``offset`` seconds later."""
    supervisions = []
    for track in cut.get("tracks", []):
        if not track.get("mute"):
            supervisions += _supervisions(track["cut"], offset + track.get("offset", 0.0))
    for item in cut.get("supervisions") or []:
        start = round(offset + item["start"], 8)
        supervisions.append({"channel": cut.get("channel"), **item, "start": start})
    return supervisions


def _render(cut: Cut) -> bytes:
    samples, rate = load_with_lhotse(cut)
    file = io.BytesIO()
    soundfile.write(file, samples.clip(-1, 1), rate, "PCM_24", format="WAV")
    return file.getvalue()


def _read_bytes(archive: Path, offset: int, size: int) -> bytes:
    with archive.open("rb") as file:
        file.seek(offset)
        return file.read(size)


def _sticks_out(supervision: _Item, recording: Recording) -> bool:
    """Return whether a supervision begins before its saved audio, or ends well after it."""
    start, end = supervision["start"], supervision["start"] + supervision["duration"]
    return start < -_ROUNDING or end > recording.duration + _LARGEST_OVERRUN
