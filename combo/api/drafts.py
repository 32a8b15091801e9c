"""``combo.write_drafts`` and ``combo.draft``: transcripts for a person to correct.

A :class:`Drafter` does all of ``combo transcribe`` but its printing. A recording that comes with
the user's own ELAN file or TextGrid has that file's empty annotations filled. Any other is divided
into phrases, and gets a new file.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from lhotse import MonoCut

from combo.audio.channels import side_name
from combo.audio.pieces import piece_of, read_in_blocks
from combo.audio.samples import speaker_of
from combo.checkpoints.loading import load
from combo.common.errors import ComboError, Faults, InputError, abridge, report, require
from combo.common.outputs import Outputs
from combo.config.corpus import CorpusConfig, tier_names
from combo.config.drafts import DRAFT_FORMATS, DraftConfig, draft_config
from combo.corpus.added_tiers import DOUBTFUL, PHONES, PHRASES
from combo.corpus.annotated_files import (
    AnnotatedFiles,
    Blank,
    find_blanks,
    format_of,
    list_annotated,
    read_annotated,
)
from combo.corpus.bare_audio import BareAudio, read_bare_audio
from combo.features.speakers import with_speaker_clusters
from combo.outputs.annotations import (
    DRAFT,
    Turn,
    annotation_paths,
    group_by_recording,
    rounded_to_milliseconds,
    write_annotation,
)
from combo.outputs.drafts import draft_turns
from combo.outputs.user_files import EditedFile, without_outputs
from combo.scoring.hypotheses import Hypothesis, Word, shift_words
from combo.system.given_audio import Audio, read_given_audio
from combo.system.phones import heard_phones, phone_recogniser
from combo.system.recogniser import Recogniser
from combo.system.recordings import file_hypothesis

_PHONE_MARGIN = 0.2  # seconds on either side of a phrase, which let a search start in its pause
_FILLING_KEYS = ("tiers", "placeholder", "encoding")

Checkpoint = Recogniser | str | PathLike[str]


def write_drafts(
    system: Checkpoint,
    audio: str | PathLike[str],
    out: str | PathLike[str],
    format: str | None = None,
    *,
    overwrite: bool = False,
    **keys: Any,
) -> list[Path]:
    """Write a draft of each recording into a folder, as ``combo transcribe`` does.

    Args:
        system: A recogniser, or anything that ``combo.load`` opens, such as the folder of a run.
        audio: A recording, or an ELAN file or a TextGrid whose empty annotations are to be filled,
            or a folder of these. Nothing there is changed.
        out: The folder that gets the drafts.
        format: ``eaf``, ``textgrid`` or ``srt``. By default it is that of the file to fill, or
            else ``eaf``.
        overwrite: Whether to replace, and keep a copy of, files that this call did not write.
        **keys: Any other settings of ``combo transcribe``, such as ``tiers`` or ``phones``.

    Returns:
        The files that were written.

    Raises:
        ComboError: A setting is not allowed, or a file would be lost. Also if some files cannot be
            read or have unclear tiers, once the drafts of all the others are written.

    Example::

        combo.write_drafts("exp", "interview.eaf", "drafts", phones=True)
    """
    require_paths(audio=audio, out=out)
    format = format or format_of(Path(audio)) or "eaf"
    require(format in DRAFT_FORMATS, f"format={format!r}: give {', '.join(DRAFT_FORMATS)}.")
    config = draft_config(keys)
    checkpoint = system if isinstance(system, str | PathLike) else None
    outputs = Outputs(out, "transcribe", [checkpoint, audio], overwrite)
    drafter = Drafter(opened(system), config)
    paths = drafter.write(Path(audio).expanduser(), format, outputs)
    drafter.raise_faults()
    return paths


def draft(
    system: Checkpoint, audio: Audio, *, sample_rate: int | None = None, **keys: Any
) -> list[Turn]:
    """Return the phrases of one recording as a draft has them, and write nothing.

    Args:
        system: A recogniser, or anything that ``combo.load`` opens.
        audio: One recording, in any form that ``transcribe`` takes.
        sample_rate: The rate of any samples, in hertz.
        **keys: Any settings of ``combo transcribe`` that need no file, such as ``phones``.

    Returns:
        The phrases in order. Each has a ``text`` with capitals and punctuation, a ``speaker``, and
        a ``start`` and an ``end`` in seconds from the start of the recording. Its ``words``, those
        of them that are ``doubtful``, and any ``phones`` have their own texts and times.

    Raises:
        ComboError: A setting is not allowed, or ``audio`` is a list or cannot be read.

    Example::

        for phrase in combo.draft("exp", "interview.wav"):
            print(phrase.speaker, phrase.text, [word.text for word in phrase.doubtful])
    """
    config = draft_config(keys)
    given = read_given_audio(audio, sample_rate, config.channel)
    require(not given.is_list, "Give one recording. For many, write_drafts takes a folder.")
    _refuse_filling_keys(config)
    drafter = Drafter(opened(system), config)
    drafts = drafter.drafts(given.recordings)
    drafter.raise_faults()
    return drafts[0].turns


def opened(system: object) -> Recogniser:
    """Return a caller's recogniser, or open the checkpoint that they name."""
    if isinstance(system, Recogniser):
        return system
    if isinstance(system, str | PathLike):
        return load(system)
    raise ComboError(
        "system must be what combo.load returns, a run's .system, or the folder of a checkpoint, "
        f"not a {type(system).__name__}."
    )


def require_paths(**arguments: object) -> None:
    """Raise a ``ComboError`` that names any of a caller's arguments that is no path."""
    for name, value in arguments.items():
        is_path = isinstance(value, str | PathLike)
        require(is_path, f"{name} must be a path, not a {type(value).__name__}.")


class Draft(NamedTuple):
    """An audio file, with its words as they are scored and as a draft shows them."""

    audio: BareAudio
    hypothesis: Hypothesis
    turns: list[Turn]  # in the order of their starts


class Drafter:
    """A recogniser with the settings of its drafts.

    Attributes:
        faults: The files that were left out, since a bad one does not stop the others.
        num_words: The words that have been recognised so far.
    """

    def __init__(self, recogniser: Recogniser, config: DraftConfig) -> None:
        self.faults, self.num_words = Faults(), 0
        self._recogniser, self._config = recogniser, config
        self._phone_recogniser = phone_recogniser(recogniser) if config.phones else None

    def read(self, audio: Path) -> list[BareAudio]:
        """Return the recordings at a path, where no file is to be filled."""
        if format_of(audio) and not audio.is_dir():
            advice = f"set format={format_of(audio)} and out=DIR, and leave fill as it is"
            raise ComboError(f"To fill {audio}, {advice}. Or give its recording as audio.")
        _refuse_filling_keys(self._config)
        files = read_bare_audio(audio, self._config.channel, self.faults)
        if not files:
            raise InputError(*self.faults.found)
        return files

    def drafts(self, files: Sequence[BareAudio], nbest: int = 1) -> list[Draft]:
        """Transcribe whole recordings. Each side of a call is a speaker."""
        hypotheses = self._transcribe([file.cuts for file in files], nbest, self._config.speakers)
        files = [file for file in files if file.cuts[0].id in hypotheses]
        turns = self._turns([cut for file in files for cut in file.cuts], hypotheses, whole=False)
        drafts = []
        for file in files:
            of_file = [
                turn._replace(speaker=side_name(cut.channel)) if file.sides else turn
                for cut in file.cuts
                for turn in turns[cut.id]
            ]
            of_file.sort(key=lambda turn: turn.start)
            drafts.append(Draft(file, file_hypothesis(file, hypotheses, nbest), of_file))
        return drafts

    def write(self, audio: Path, format: str, outputs: Outputs) -> list[Path]:
        """Fill the user's files at ``audio``, give other recordings new ones, and return all."""
        annotated = self._annotated(audio, format, outputs)
        edited: dict[Path, EditedFile] = {}
        blanks: dict[Path, list[Blank]] = {}
        if annotated is None:
            bare = self.read(audio)
        else:
            edited, blanks = self._to_fill(annotated)
            bare = self._without_files(audio, annotated)
            is_used = bare or not all(file.has_annotations for file in edited.values())
            cause = "is for whole recordings. In a file that is filled, each tier is a speaker"
            require(is_used or self._config.speakers is None, f"speakers {cause}.")
        base = audio if audio.is_dir() else audio.parent
        copies = {path: path.relative_to(base) for path in edited}
        new_names = annotation_paths(Path(), format, [file.recording.id for file in bare])
        names = [*copies.values(), *new_names]
        if not names:
            raise InputError(*self.faults.found)
        twice = sorted(set(copies.values()) & set(new_names))
        require(not twice, f"Two drafts would have the name {abridge(twice)}. Rename a file.")
        outputs.reserve(*(name.as_posix() for name in names))

        filled = self._fill(edited, blanks)
        name_of = {file.recording.id: name for file, name in zip(bare, new_names, strict=True)}
        recordings = group_by_recording((d.audio.cuts[0], d.turns) for d in self.drafts(bare))
        with outputs.staging() as folder:
            for path in filled:
                home = (outputs.folder / copies[path]).parent
                edited[path].write(folder / copies[path], home)
            for recording in recordings:
                path = folder / name_of[recording.name]
                write_annotation(path, format, recording, outputs.folder, DRAFT)
        written = [*(copies[path] for path in filled), *(name_of[r.name] for r in recordings)]
        return [outputs.folder / name for name in written]

    def raise_faults(self) -> None:
        """Raise an error that lists the files that were left out, if any were."""
        if self.faults.found:
            listing = "".join(f"\n  {fault}" for fault in dict.fromkeys(self.faults.found))
            raise ComboError(f"Some files were not transcribed. Any others were.{listing}")

    def _annotated(self, audio: Path, format: str, outputs: Outputs) -> AnnotatedFiles | None:
        """Return the user's own files that are to be filled, or None if there are none."""
        paths = list_annotated(audio, format) if self._config.fill else []
        paths = without_outputs(paths, audio, outputs)
        if not paths:
            return None
        outputs.also_reading(*paths)
        reading = CorpusConfig(encoding=self._config.encoding)
        return read_annotated(audio, paths, reading, self.faults)

    def _to_fill(
        self, annotated: AnnotatedFiles
    ) -> tuple[dict[Path, EditedFile], dict[Path, list[Blank]]]:
        """Return the files that can be filled, and their empty annotations, both by path."""
        config, edited = self._config, {}
        tiers = tier_names(config.tiers)
        blanks = find_blanks(annotated, tiers, config.placeholder, config.channel, self.faults)
        for match in annotated.matches:
            if match.transcript.path in blanks:
                with self.faults.collecting():
                    file = EditedFile(match, annotated.recordings, config.encoding)
                    edited[file.path] = file
        full = [path for path in edited if not blanks[path] and edited[path].has_annotations]
        report("Files that have nothing to fill, and are only copied", full)
        return edited, {path: blanks[path] for path in edited}

    def _without_files(self, audio: Path, annotated: AnnotatedFiles) -> list[BareAudio]:
        """Return the recordings of a folder that none of the user's files is about."""
        if not audio.is_dir() or set(annotated.recordings.paths) <= annotated.media:
            return []
        return read_bare_audio(audio, self._config.channel, self.faults, skipped=annotated.media)

    def _fill(
        self, edited: Mapping[Path, EditedFile], blanks: Mapping[Path, Sequence[Blank]]
    ) -> list[Path]:
        """Transcribe the blanks into their files, and return those whose audio could be read."""
        heard = self._transcribe([[blank.cut for blank in own] for own in blanks.values()])
        filled = [path for path in blanks if all(b.cut.id in heard for b in blanks[path])]
        usable = [blank for path in filled for blank in blanks[path]]
        hypotheses = {blank.cut.id: _own_words(blank, heard[blank.cut.id]) for blank in usable}
        turns = self._turns([blank.cut for blank in usable], hypotheses, whole=True)
        kinds = {DOUBTFUL: self._config.doubtful_below > 0, PHONES: self._config.phones}
        layout = {kind: PHRASES for kind, is_wanted in kinds.items() if is_wanted}
        for path in filled:
            file = edited[path]
            for tier in dict.fromkeys(blank.tier for blank in blanks[path]):
                of_tier = [(b, turns[b.cut.id][0]) for b in blanks[path] if b.tier is tier]
                for blank, turn in of_tier:
                    if turn.text:
                        file.fill(tier, blank.annotation, turn.text)
                file.add_below(tier, [turn for _, turn in of_tier], layout)
            if not file.has_annotations:  # It only links its recording, which is then cut here.
                bare = read_bare_audio(file.audio, self._config.channel, self.faults)
                for whole in self.drafts(bare):
                    file.add_turns(whole.turns, DRAFT)
        return filled

    def _transcribe(
        self, files: Sequence[Sequence[MonoCut]], nbest: int = 1, speakers: int | None = None
    ) -> dict[str, Hypothesis]:
        """Transcribe each file's cuts, but for a file whose damage only shows when it is read."""
        cuts, config = [cut for file in files for cut in file], self._config
        try:
            return self._recogniser.transcribe_cuts(
                cuts,
                nbest,
                speakers=speakers,
                find_speech=config.find_speech,
                phrases=config.phrases,
            )
        except InputError:
            readable = [file for file in files if self._is_readable(file)]
            if len(readable) == len(files):
                raise
            return self._transcribe(readable, nbest, speakers)

    def _is_readable(self, cuts: Sequence[MonoCut]) -> bool:
        with self.faults.collecting():
            for cut in cuts:
                for _ in read_in_blocks(cut):
                    pass
            return True
        return False

    def _turns(
        self, cuts: Sequence[MonoCut], hypotheses: Mapping[str, Hypothesis], whole: bool
    ) -> dict[str, list[Turn]]:
        """Return the turns of each cut by id, with any phones that are asked for."""
        vocabulary, config = self._recogniser.vocabulary, self._config
        self.num_words += sum(len(hypotheses[cut.id].words) for cut in cuts)
        turns = {c.id: draft_turns(c, hypotheses[c.id], vocabulary, config, whole) for c in cuts}
        if self._phone_recogniser is None:
            return turns
        pieces = {cut.id: _around(cut, turns[cut.id]) for cut in cuts}
        all_pieces = [piece for own in pieces.values() for piece in own]
        phones = heard_phones(self._phone_recogniser, all_pieces)
        return {
            name: [
                _with_phones(turn, shift_words(phones[piece.id], piece.start))
                for turn, piece in zip(turns[name], pieces[name], strict=True)
            ]
            for name in turns
        }


def _refuse_filling_keys(config: DraftConfig) -> None:
    for key in _FILLING_KEYS:
        cause = "is for filling an ELAN file or a TextGrid, and there is none to fill"
        require(config.is_default(key), f"{key} {cause}.")


def _own_words(blank: Blank, hypothesis: Hypothesis) -> Hypothesis:
    """Return a hypothesis without the words that lie in the turns of another tier."""

    def is_own(word: Word) -> bool:
        middle = blank.annotation.start + (word.start + word.end) / 2
        return not any(other.start <= middle < (other.end or 0) for other in blank.others)

    return Hypothesis(tuple(filter(is_own, hypothesis.words))) if blank.others else hypothesis


def _around(cut: MonoCut, turns: Sequence[Turn]) -> list[MonoCut]:
    """Return the piece of a cut around each of its turns, with that turn's speaker."""
    pieces, speakers = [], {}
    for number, turn in enumerate(turns):
        start = max(turn.start - cut.start - _PHONE_MARGIN, 0.0)
        end = min(turn.end - cut.start + _PHONE_MARGIN, cut.duration)
        pieces.append(piece_of(cut, start, end, "", name=f"{cut.id}, phrase {number}"))
        if turn.speaker and speaker_of(cut) == cut.id:
            speakers[pieces[-1].id] = f"{cut.id}, {turn.speaker}"
    return with_speaker_clusters(pieces, speakers)


def _with_phones(turn: Turn, phones: Sequence[Word]) -> Turn:
    """Give a turn the phones whose middles lie in it, cut to fit."""
    inside = [
        Word(phone.text, max(phone.start, turn.start), min(phone.end, turn.end))
        for phone in phones
        if turn.start < (phone.start + phone.end) / 2 < turn.end
    ]
    return turn._replace(phones=rounded_to_milliseconds(inside))
