"""What ``method.members`` names: checkpoints, pretrained models, and other recognisers' CTM files.

All are opened and checked here, before any of them decodes.
"""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path

import numpy as np
import torch
from lhotse import MonoCut

from combo.audio.pieces import Pieces
from combo.checkpoints.loading import load
from combo.checkpoints.pretrained import is_pretrained, is_whisper
from combo.checkpoints.results_schema import RESULTS_FILE
from combo.checkpoints.runs import checkpoint_name, find_checkpoint
from combo.common.errors import input_error, report, require
from combo.common.outputs import Outputs
from combo.config.combine import ctm_pair
from combo.config.fusion import is_ctm
from combo.config.training import ExperimentConfig
from combo.corpus.loading import Corpus
from combo.experiment.leaks import require_unseen
from combo.fusion.files import Ctm, with_usable_confidences
from combo.language.spelling import compose
from combo.scoring.ctm import channel_number, read_ctm
from combo.scoring.hypotheses import Word, shift_words, with_spaceless_ids
from combo.system.recogniser import Recogniser
from combo.system.saving import CHECKPOINT

SPLITS = ("dev", "test")


@dataclass(frozen=True)
class Member:
    """One member of a combination. It has a ``recogniser`` or ``words``, or else is pretrained.

    Attributes:
        name: Its name among the run's systems.
        source: What the user called it.
        recogniser: What its checkpoint holds.
        words: What its CTM files hold, by split and utterance. Times are within the utterance.
        language: The language in which Whisper is to write, or None to detect that.
    """

    name: str
    source: str
    recogniser: Recogniser | None = None
    words: Mapping[str, Mapping[str, Sequence[Word]]] | None = None
    language: str | None = None


def open_members(
    sources: Sequence[str],
    language: str | None,
    result: str,
    corpus: Corpus,
    config: ExperimentConfig,
    outputs: Outputs,
    device: torch.device,
) -> list[Member]:
    """Open each member, and give it a name that starts with ``member_``.

    Args:
        language: The code of the language for any Whisper among them.
        result: The name under which the combination will be saved.

    Raises:
        ComboError: A member is missing or broken, has learnt from dev or test, or would be replaced
            by the run. Also if there is a ``language`` and no Whisper.
    """
    require(
        len(sources) >= 2,
        "method.members needs two or more, as in method.members=[exp,openai/whisper-tiny].",
    )
    members: list[Member] = []
    folders: dict[Path, str] = {}
    for source in sources:
        taken = [member.name for member in members]
        if files := _ctm_files(source):
            outputs.also_reading(*files.values())
            name = _free_name(_name_of_files(files), taken)
            members.append(Member(name, source, words=_read_files(files, corpus, config)))
        elif is_pretrained(source):
            name = _free_name(re.split("[@:]", Path(source).name)[0], taken)
            members.append(Member(name, source, language=language if is_whisper(source) else None))
        else:
            folder = find_checkpoint(source)
            outputs.also_reading(folder)
            same = folders.setdefault(folder.resolve(), source)
            require(same == source, f"{same} and {source} are one checkpoint. Give it once.")
            require_unseen(source, folder, corpus, config.corpus)
            recogniser = load(folder, device, config.search.engine)
            members.append(Member(_free_name(checkpoint_name(folder), taken), source, recogniser))

    for name in (result, *(member.name for member in members)):
        replaced = folders.get((outputs.folder / "systems" / name).resolve())
        require(
            replaced is None,
            f"{replaced} means the system {name}, which this run would replace. Name another "
            "system under systems/, or another out.",
        )
    require(
        language is None or any(member.language for member in members),
        "method.language is for Whisper, which is not among the members.",
    )
    return members


def in_pieces(words: Sequence[Word], cut: Pieces) -> dict[str, Sequence[Word]]:
    """Divide an utterance's words among its pieces by their middles, in each piece's own time.

    A word between two pieces goes to the earlier. With no pieces, the cut itself has them all.
    """
    starts = cut.starts or {cut.whole.id: 0.0}
    names, seconds = list(starts), list(starts.values())
    divided: dict[str, list[Word]] = {name: [] for name in names}
    for word in words:
        index = bisect_right(seconds, (word.start + word.end) / 2) - 1
        divided[names[max(index, 0)]].append(word)
    return {name: shift_words(own, -starts[name]) for name, own in divided.items()}


def _ctm_files(source: str) -> dict[str, Path] | None:
    """Return the CTM of each split, or None if ``source`` names something else."""
    path = Path(source).expanduser()
    if pair := ctm_pair(source):
        return {split: Path(name).expanduser() for split, name in zip(SPLITS, pair, strict=True)}
    if is_ctm(source) and not path.is_dir():
        return dict.fromkeys(SPLITS, path)
    files = {split: path / f"{split}.ctm" for split in SPLITS}
    is_run = (path / RESULTS_FILE).exists() and (path / "systems").exists()
    if (path / CHECKPOINT).exists() or is_run or not any(map(Path.exists, files.values())):
        return None
    return files


def _name_of_files(files: Mapping[str, Path]) -> str:
    """Return the name of dev's file without the word dev, or else that of its folder."""
    stem = files["dev"].name.partition(".")[0]
    return (
        re.sub(r"(^|[_-])dev($|(?=[_-]))", "", stem).strip("_-")
        or files["dev"].resolve().parent.name
    )


def _free_name(stem: str, taken: Collection[str]) -> str:
    name = "member_" + re.sub(r"[^\w.+-]", "_", stem).rstrip(".")
    numbered = (f"{name}_{number}" for number in count(2))
    lowered = {other.lower() for other in taken}  # Some file systems ignore case.
    return next(other for other in chain([name], numbered) if other.lower() not in lowered)


def _read_files(
    files: Mapping[str, Path], corpus: Corpus, config: ExperimentConfig
) -> dict[str, dict[str, Sequence[Word]]]:
    """Return the words of each utterance of dev and test."""
    ctms = {
        path: with_usable_confidences(read_ctm(path, config.corpus.encoding), str(path))
        for path in dict.fromkeys(files.values())
    }
    return {
        split: _by_utterance(ctms[path], list(getattr(corpus, split)), split, path)
        for split, path in files.items()
    }


def _by_utterance(
    ctm: Ctm, cuts: Sequence[MonoCut], split: str, path: Path
) -> dict[str, Sequence[Word]]:
    """Return each cut's words from a CTM whose ids are those of utterances, or of recordings.

    Raises:
        InputError: The file has no words of the split at all.
    """
    tracks: dict[str, dict[str, Sequence[Word]]] = defaultdict(dict)  # by id and channel
    for (name, channel), hypothesis in ctm.items():
        tracks[name][channel] = hypothesis.words

    words: dict[str, list[Word]] = {cut.id: [] for cut in cuts}
    recordings: dict[str, list[MonoCut]] = defaultdict(list)  # with the cuts that are not named
    for name, cut in with_spaceless_ids({cut.id: cut for cut in cuts}).items():
        if compose(name) in tracks:
            words[cut.id] += chain.from_iterable(tracks.pop(compose(name)).values())
        else:
            recordings[cut.recording_id].append(cut)
    for name, of_recording in with_spaceless_ids(recordings).items():
        _share_out(tracks.get(compose(name), {}), of_recording, words)

    silent = [name for name, own in words.items() if not own]
    if len(silent) == len(cuts):
        raise input_error(
            path,
            f"it has no words of {split}. Its ids must be those of utterances, such as "
            f"{cuts[0].id}, or of recordings, such as {cuts[0].recording_id}. Give one CTM of "
            "dev and test, DEV.ctm+TEST.ctm, or a folder with dev.ctm and test.ctm",
        )
    report(f"{split}: utterances for which {path} has no words", silent)
    return {name: sorted(own, key=lambda word: word.start) for name, own in words.items()}


def _share_out(
    channels: Mapping[str, Sequence[Word]], cuts: Sequence[MonoCut], words: dict[str, list[Word]]
) -> None:
    """Add each word of a recording to the cut that holds its middle, on its own channel.

    Any other is speech that the corpus leaves out. Of cuts that overlap, the one whose edges are
    furthest gets the word.
    """
    is_mono = len(channels) == 1 and len({cut.channel for cut in cuts}) == 1
    for channel, of_channel in channels.items():
        own = [cut for cut in cuts if is_mono or channel_number(channel) == str(cut.channel + 1)]
        starts, ends = np.array([(cut.start, cut.end) for cut in own]).reshape(-1, 2).T
        for word in of_channel if own else ():
            middle = (word.start + word.end) / 2
            depths = np.minimum(middle - starts, ends - middle)
            if depths.max() >= 0:
                cut = own[depths.argmax()]
                start, end = max(word.start, cut.start), min(word.end, cut.end)
                words[cut.id].append(word._replace(start=start - cut.start, end=end - cut.start))
