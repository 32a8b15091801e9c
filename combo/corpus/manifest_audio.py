"""The audio that lhotse's manifests name: in files, in Shar's archives, or mixed from others."""

import io
import re
import tarfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import soundfile
from lhotse import AudioSource, MonoCut, MultiCut, Recording
from lhotse.cut import Cut, MixedCut, MixTrack, PaddingCut
from lhotse.utils import compute_num_samples

from combo.corpus.config import CorpusConfig
from combo.corpus.faults import refusal
from combo.corpus.sound.transformed import load_with_lhotse
from combo.corpus.utterances import locate_audio, pipe_source

Item = dict[str, Any]

_TRANSFORMS = ("Resample", "Speed", "Tempo", "Volume")  # those that read no other audio
_SHARD = re.compile(r"cuts(\.\d+)?\.jsonl(\.gz)?")


class OnDemand(AudioSource):
    """Audio in memory that is made whenever it is asked for, and so is never all held at once."""

    def __init__(self, channels: list[int], make: Callable[[], bytes]) -> None:
        self.type, self.channels, self.video, self._make = "memory", channels, None, make

    @property
    def source(self) -> bytes:
        return self._make()


class ManifestAudio:
    """Makes recordings of manifests' items. An item of the wrong shape raises as Python does."""

    def __init__(self, config: CorpusConfig) -> None:
        self._config = config
        self._archives: dict[Path, dict[str, tarfile.TarInfo]] = {}
        self.files: set[Path] = set()  # that are read through an OnDemand source

    def recording(self, item: Item, manifest: Path, place: str, cut_id: str = "") -> Recording:
        for transform in item.get("transforms") or []:
            if transform["name"] not in _TRANSFORMS:
                raise ValueError(f"{transform['name']} cannot be applied; save the audio first")
        recording = Recording.from_dict(dict(item))
        recording.sources = [self._source(s, manifest, place, cut_id) for s in recording.sources]
        return recording

    def of_cut(self, item: Item, manifest: Path, place: str) -> tuple[Recording, list[Item]]:
        """A cut's recording, and its supervisions in the time of that recording."""
        if "tracks" not in item and item.get("type") != "PaddingCut":
            recording = self.recording(item["recording"], manifest, place, item["id"])
            return recording, _supervisions(item, item["start"])
        mix = self._cut(item, manifest, place)
        samples = compute_num_samples(mix.duration, mix.sampling_rate)
        source = OnDemand([0], partial(_render, mix))
        recording = Recording(mix.id, [source], mix.sampling_rate, samples, mix.duration)
        return recording, [{**each, "channel": 0} for each in _supervisions(item, 0.0)]

    def _cut(self, item: Item, manifest: Path, place: str) -> Cut:
        """lhotse's own cut, with checked sources and no more than its sound."""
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
        self.files.update(Path(each.source) for each in recording.sources if each.type == "file")
        kind = MultiCut if isinstance(item["channel"], list) else MonoCut
        return kind(
            item["id"], item["start"], item["duration"], item["channel"], recording=recording
        )

    def _source(self, source: AudioSource, manifest: Path, place: str, cut_id: str) -> AudioSource:
        name, channels = str(source.source), list(map(int, source.channels))
        if source.type == "shar" and (shard := _SHARD.search(manifest.name)):
            archive = manifest.with_name(f"recording{shard[1] or ''}.tar")
            if (member := self._members(archive).get(cut_id)) is None:
                raise refusal(place, f"{archive} has no audio for {cut_id}")
            return OnDemand(
                channels, partial(_read_bytes, archive, member.offset_data, member.size)
            )
        if source.type == "file":
            found = locate_audio(name, manifest.parent)
        elif source.type == "command":
            found = pipe_source(name, place, self._config)
        else:
            raise ValueError(f"audio of type {source.type} cannot be read; save it to files")
        return replace(found, channels=channels)

    def _members(self, archive: Path) -> dict[str, tarfile.TarInfo]:
        """An archive's audio, by the id of its cut. Nothing is unpacked."""
        if archive not in self._archives:
            try:
                with tarfile.open(archive, "r:") as members:
                    self._archives[archive] = {
                        each.name.rpartition(".")[0]: each
                        for each in members
                        if not each.name.endswith((".json", ".nodata", ".nometa"))
                    }
            except (OSError, tarfile.TarError) as error:
                raise refusal(archive, f"this Shar archive cannot be read ({error})") from None
            self.files.add(archive)
        return self._archives[archive]


def _supervisions(cut: Item, offset: float) -> list[Item]:
    """Those of a cut or of all its tracks, ``offset`` seconds later."""
    tracks = [track for track in cut.get("tracks", []) if not track.get("mute")]
    inner = [s for t in tracks for s in _supervisions(t["cut"], offset + t.get("offset", 0.0))]
    return inner + [
        {"channel": cut.get("channel"), **each, "start": round(offset + each["start"], 8)}
        for each in cut.get("supervisions") or []
    ]


def _render(cut: Cut) -> bytes:
    samples, rate = load_with_lhotse(cut)
    soundfile.write(file := io.BytesIO(), samples.clip(-1, 1), rate, "PCM_24", format="WAV")
    return file.getvalue()


def _read_bytes(archive: Path, offset: int, size: int) -> bytes:
    with archive.open("rb") as file:
        file.seek(offset)
        return file.read(size)
