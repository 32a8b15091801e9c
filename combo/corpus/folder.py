"""A user's own corpus: its speech, in splits or not, and any lexicon and LM."""

import logging
import re
from contextlib import suppress
from pathlib import Path

from lhotse import AudioSource

from combo.common.errors import abridge
from combo.corpus.config import CorpusConfig
from combo.corpus.discovery.part_reading import PartReader
from combo.corpus.discovery.parts import Part, Parts, has_listing
from combo.corpus.discovery.survey import Survey
from combo.corpus.discovery.unread import report_unread
from combo.corpus.faults import Faults, InputError, gathering, refusal, report
from combo.corpus.utterances import Utterance

log = logging.getLogger(__name__)

WHOLE = "all"  # the split that is all of a root that names no splits
SYNTHETIC_MARKER = "SYNTHETIC.txt"  # a file of this name in the root marks synthetic speech

_LEXICON = re.compile(r".+\.(dict|dic|lex)|(.*lexicon.*|dictionary)\.(txt|csv|tsv)", re.IGNORECASE)
_LANGUAGE_MODEL = re.compile(r".+\.(arpa|lm)(\.gz)?", re.IGNORECASE)


class Folder:
    """The layout of ``corpus=folder``."""

    def __init__(self, root: Path, config: CorpusConfig) -> None:
        if not root.is_dir():
            raise refusal(root, "corpus.root is not a folder")
        self._root, self._survey = root, Survey(root, config)
        self._parts = Parts(self._survey)
        splits, top = self._parts.splits, self._survey.folders
        self._described = [] if has_listing(root) else list(filter(has_listing, top))
        self.has_splits = bool(splits) or len(self._described) > 1
        is_misspelt = bool(splits) and any(each.name.lower().startswith("test") for each in top)
        lacks = {"dev": "dev" not in splits, "test": "test" not in splits and not is_misspelt}
        has_train = "train" in splits or not self.has_splits
        self.held_out = tuple(name for name in lacks if lacks[name] and has_train)
        self.synthetic = (root / SYNTHETIC_MARKER).is_file()
        if self.synthetic:
            log.warning("This is synthetic speech: its error rates say nothing about real speech.")
        own = [config.lexicon or self.lexicon(), config.lm or self.language_model(), config.text]
        own.append(config.letter_to_sound)
        self._accounted = self._survey.among_files(Path(each).expanduser() for each in own if each)
        self._reader = PartReader(self._survey, self._parts, config, set(self._accounted))

    def utterances(self, split: str, faults: Faults) -> list[Utterance]:
        """What a split lists, in whichever form it has. Its other files are reported."""
        part = self._part(split)
        if len(part.folders) + len(part.listings) > 1:
            names = [str(path) for path in (*part.folders, *part.listings)]
            report(f"{split} is read from", names, logging.INFO)
        fresh = [path for path in part.files if path not in self._accounted]
        self._accounted.update(fresh)
        utterances, used = self._reader.read(part, split, faults)
        self._accounted |= used
        report_unread([path for path in fresh if path not in used], self._root)
        return self._without_evaluated(utterances, part) if split == "train" else utterances

    def report_unread(self) -> None:
        """Report the files that belong to none of the splits that have been read."""
        report_unread([p for p in self._survey.files if p not in self._accounted], self._root)

    def lexicon(self) -> Path | None:
        """The lexicon file, if there is one."""
        return self._first("lexicon.txt", "lexiconp.txt") or self._only(_LEXICON)

    def language_model(self) -> Path | None:
        """The ARPA file, if there is one."""
        return self._first("lm.arpa", "lm.arpa.gz") or self._only(_LANGUAGE_MODEL)

    def _part(self, split: str) -> Part:
        if not self.has_splits and split in ("train", WHOLE):
            return Part(self._described or [self._root], [], self._survey.files)
        if (part := self._parts.part(split)) is None:
            found = abridge(self._parts.names()) or "none"
            raise refusal(self._root / split, f"no such split. The root has: {found}")
        return part

    def _without_evaluated(self, train: list[Utterance], own: Part) -> list[Utterance]:
        """Unless folders keep the splits apart, train may list speech that dev or test does."""
        evaluated: set[object] = set()
        for split in self._parts.splits & {"dev", "test"}:
            if not ((part := self._part(split)).folders and own.folders):
                with gathering(), suppress(InputError):  # these are told when that split is read
                    evaluated.update(map(_speech, self._reader.read(part, split, Faults())[0]))
        shared = [each.id for each in train if _speech(each) in evaluated]
        report("train: utterances left out, since dev or test has them too", shared)
        return [each for each in train if _speech(each) not in evaluated]

    def _first(self, *names: str) -> Path | None:
        # A broken link counts, so that it is reported and not taken for an absent file.
        paths = (self._root / name for name in names)
        return next((path for path in paths if path.exists() or path.is_symlink()), None)

    def _only(self, pattern: re.Pattern[str]) -> Path | None:
        """The one file with such a name in the root, or in a folder around all the splits."""
        homes = {self._root, self._parts.home}
        found = [p for p in self._parts.shared if pattern.fullmatch(p.name) and p.parent in homes]
        found = [path for path in found if not self._survey.is_transcript(path)]
        return found[0] if len(found) == 1 else None


def _speech(utterance: Utterance) -> tuple[object, ...]:
    """What is the same for two listings of one utterance."""
    audio = utterance.audio
    is_file = isinstance(audio, AudioSource) and audio.type == "file"
    where = audio.source if audio and is_file else utterance.place
    return where, utterance.start, utterance.text
