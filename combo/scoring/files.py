"""The word and character errors of a hypothesis file, by the rule that training spells with."""

import logging
import re
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from combo.common import errors
from combo.common.errors import Faults, abridge, input_error, report, require
from combo.common.text import read_table
from combo.corpus.file_names import plain_name, stem_of
from combo.language.spelling import Spelling, is_marker, is_of_unspaced_script
from combo.language.subwords import is_unspaced
from combo.language.words import Speller, report_changes, report_unused_noise
from combo.scoring.ctm import Track, with_shared_channel_names
from combo.scoring.errors import ErrorCounts, check_ids, count_character_errors, joined
from combo.scoring.references import (
    CORPUS_FORMATS,
    SCLITE_FORMATS,
    TIMED_FORMATS,
    TRACK_FORMATS,
    Record,
    TranscriptFile,
)
from combo.scoring.sclite import (
    Term,
    Token,
    best_reading,
    literal_words,
    marked_tokens,
    plain_tokens,
)
from combo.scoring.significance import Counts, Groups, choose_groups

log = logging.getLogger(__name__)

# --- Finds the records of a hypothesis file that belong to each utterance of the reference.


class Pair(NamedTuple):
    """What is aligned in one piece."""

    reference: Sequence[Record]
    hypothesis: Sequence[Record]


def paired(reference: TranscriptFile, hypothesis: TranscriptFile) -> list[Pair]:
    """A CTM is cut at the segments of an STM. Otherwise each id, or each line, is one pair."""
    if hypothesis.records and not reference.records:
        raise input_error(reference.path, "the reference is empty")
    formats = (reference.format, hypothesis.format)
    if "lines" in formats:
        return _by_line(reference, hypothesis)
    if not set(formats).isdisjoint(CORPUS_FORMATS):
        reference, hypothesis = _with_shared_names(reference, hypothesis)
    if reference.format in SCLITE_FORMATS:
        hypothesis = _named_as(reference, hypothesis)
    if set(formats) <= set(TRACK_FORMATS):
        tracks = with_shared_channel_names([_tracks(reference), _tracks(hypothesis)])
        said, recognised = ({" ".join(key): each[key] for key in each} for each in tracks)
    else:
        said, recognised = _by_id(reference), _by_id(hypothesis)
    check_ids(said, recognised)
    if formats == ("stm", "ctm"):
        pairs = [pair for key in said for pair in _by_time(said[key], recognised.get(key, []))]
        return [pair for pair in pairs if not pair.reference[0].is_ignored]
    ignored = [each.place for each in reference.records if each.is_ignored]
    report("Ignored segments, in which only a CTM's words can be left out", ignored)
    return [Pair(_scored(said[key]), _scored(recognised.get(key, []))) for key in said]


def _with_shared_names(
    reference: TranscriptFile, hypothesis: TranscriptFile
) -> tuple[TranscriptFile, TranscriptFile]:
    """Name both sides' records by recording or else by utterance, whichever the two share.

    A transcript that has only its file's name, such as ``draft.eaf``, is of the other side's
    recording if there is but one. Channels are merged, since a corpus's files have none.
    """
    files = (reference, hypothesis)
    by_recording = [[plain_name(record.name) for record in file.records] for file in files]
    by_utterance = [[record.utterance or record.name for record in file.records] for file in files]
    said, recognised = by_recording
    if set(said).isdisjoint(recognised):
        if len(set(said)) == len(set(recognised)) == 1 and any(map(_is_named_by_file, files)):
            recognised = said[:1] * len(recognised)
        elif not set(by_utterance[0]).isdisjoint(by_utterance[1]):
            said, recognised = by_utterance
    return _renamed(reference, said), _renamed(hypothesis, recognised)


def _is_named_by_file(file: TranscriptFile) -> bool:
    stem = stem_of(file.path.name)
    return file.format in CORPUS_FORMATS and file.records[0].name == plain_name(stem)


def _renamed(file: TranscriptFile, names: Sequence[str]) -> TranscriptFile:
    pairs = zip(file.records, names, strict=True)
    return file._replace(records=[record._replace(name=name, channel="") for record, name in pairs])


def _named_as(reference: TranscriptFile, hypothesis: TranscriptFile) -> TranscriptFile:
    """sclite matches ids whatever their case. Here that holds unless case tells any two apart."""
    names = [{record.name for record in file.records} for file in (reference, hypothesis)]
    if any(len(set(map(str.lower, own))) < len(own) for own in names):
        return hypothesis
    known = {name.lower(): name for name in names[0]}
    records = [r._replace(name=known.get(r.name.lower(), r.name)) for r in hypothesis.records]
    return hypothesis._replace(records=records)


def _tracks(file: TranscriptFile) -> dict[Track, list[Record]]:
    tracks = defaultdict(list)
    for record in file.records:
        tracks[record.name, record.channel].append(record)
    return tracks


def _by_id(file: TranscriptFile) -> dict[str, list[Record]]:
    found = {}
    for (name, _), records in _tracks(file).items():
        if name in found:
            raise input_error(file.path, f"{name} has several channels. Give each an id of its own")
        found[name] = records
    return found


def _by_time(segments: Sequence[Record], words: Sequence[Record]) -> list[Pair]:
    """As in sclite, a word goes to the first segment that ends after its middle, or the last."""
    pairs, waiting = [], deque(words)
    for segment in segments[:-1]:
        own = []
        while waiting and (waiting[0].start + waiting[0].end) / 2 < segment.end:
            own.append(waiting.popleft())
        pairs.append(Pair([segment], own))
    return [*pairs, Pair(segments[-1:], list(waiting))]


def _by_line(reference: TranscriptFile, hypothesis: TranscriptFile) -> list[Pair]:
    files = (reference, hypothesis)
    if any(file.format in TIMED_FORMATS for file in files):
        log.warning("One file has no ids, so all of its text is aligned with all of the other's.")
        return [Pair(*(_scored(_in_order(file)) for file in files))]
    said, recognised = reference.records, hypothesis.records
    if len(said) == len(recognised):
        return [Pair([one], [other]) for one, other in zip(said, recognised, strict=True)]
    numbered = [
        {record.place.rpartition(":")[2]: record for record in own} for own in (said, recognised)
    ]
    last_lines = {list(own)[-1] for own in numbered if own}
    require(
        len(last_lines) == 1,
        f"{reference.path} has {len(said)} lines of text and {hypothesis.path} has "
        f"{len(recognised)}, "
        "so they cannot be compared line by line. Start each line with its utterance's id.",
    )
    lines = numbered[0] | numbered[1]  # a blank line is then an utterance with no words
    return [Pair(*([own[line]] if line in own else [] for own in numbered)) for line in lines]


def _in_order(file: TranscriptFile) -> list[Record]:
    if file.format not in TIMED_FORMATS:
        return file.records
    return sorted(file.records, key=lambda record: (record.name, record.channel))


def _scored(records: Iterable[Record]) -> list[Record]:
    return [record for record in records if not record.is_ignored]


# --- The word and character errors of a hypothesis file, by the rule that training spells with.

_QUOTATION = re.compile(r"(?<!\S)'\S.*'(?!\S)")
_FEWEST_WORDS = 2  # in the average utterance of a script that can do without spaces
MOST_CHARACTERS = 1_500_000  # of one side of an alignment


class FileErrors(NamedTuple):
    """Of each utterance, by its place in the reference."""

    words: dict[str, ErrorCounts]
    characters: dict[str, ErrorCounts]


def file_errors(
    reference: TranscriptFile,
    hypothesis: TranscriptFile,
    spelling: Spelling,
    vocabulary: Collection[str] | None = None,
    noise: Sequence[str] = (),
) -> FileErrors:
    """``vocabulary`` is the recogniser's. Any of ``noise`` that matches nothing is reported."""
    if vocabulary is None:
        vocabulary = _words_with_apostrophes(hypothesis)
    files = (reference, hypothesis)
    marked = [each.text for file in files if file.format in SCLITE_FORMATS for each in file.records]
    vocabulary = [*literal_words(marked), *vocabulary]
    spellers = [Speller(vocabulary, spelling) for _ in files]
    words, characters, sentences = {}, {}, []
    with Faults() as faults:
        for pair in paired(reference, hypothesis):
            with faults.collecting():
                said, recognised = map(_tokens, pair, files, spellers)
                place = (pair.reference or pair.hypothesis)[0].place
                _require_alignable(said, place)
                _require_alignable(recognised, (pair.hypothesis or pair.reference)[0].place)
                reading = best_reading(said, recognised, place)
                sentences.append(reading.reference)
                words[place] = reading.errors
                characters[place] = count_character_errors(
                    joined(reading.reference), joined(reading.hypothesis)
                )
    for file, speller in zip(files, spellers, strict=True):
        report_changes(speller, str(file.path), prefix="")
    report_unused_noise(noise, spellers, prefix="")
    if _lack_spaces(sentences):
        log.warning(
            "The text seems to have no spaces between its words, so the WER counts whole phrases. "
            "Use the CER, the character error rate."
        )
    return FileErrors(words, characters)


def on_same_words(baseline: Counts, system: Counts) -> tuple[Counts, Counts]:
    """Two files' errors, ready to be compared.

    Where the reference has alternations, they may have read it at different lengths, and the
    system's counts. Where it has a blank line, only one of them may have words.
    """
    wordless = {
        place: ErrorCounts()
        for counts in (baseline, system)
        for place, each in counts.items()
        if not each.words
    }
    before, after = wordless | dict(baseline), wordless | dict(system)
    for place in before.keys() & after.keys():
        before[place] = replace(before[place], words=after[place].words)
    return before, after


def _require_alignable(tokens: Sequence[Token], place: str) -> None:
    """Refuse a text that would take minutes, since time grows with its length times its errors."""
    words = [token.word for token in tokens if isinstance(token, Term)]
    if len(words) > errors.UTTERANCE_WORDS or sum(map(len, words)) > MOST_CHARACTERS:
        raise input_error(
            place,
            f"over the limit of {errors.UTTERANCE_WORDS:,} words or {MOST_CHARACTERS:,} characters "
            "that are aligned in one piece. Give its parts ids of their own",
        )


def _tokens(records: Sequence[Record], file: TranscriptFile, speller: Speller) -> list[Token]:
    if file.format in SCLITE_FORMATS:
        return [
            token for each in records for token in marked_tokens(each.text, speller, each.place)
        ]
    return [token for each in records for token in plain_tokens(each.text, speller)]


def _words_with_apostrophes(hypothesis: TranscriptFile) -> set[str]:
    """A recogniser that writes no punctuation has words such as ``'cause`` from its lexicon."""
    texts = (_QUOTATION.sub("", record.text) for record in hypothesis.records)
    words = {word for text in texts for word in text.split() if not is_marker(word)}
    if any(word[-1] in ".,;!?" or word[0] == '"' for word in words):
        return set()
    return {word for word in words if word.strip("'") not in ("", word)}


def _lack_spaces(sentences: Sequence[Sequence[str]]) -> bool:
    """The words are too long to be words, or too few in a script that needs no spaces."""
    scripts = [is_of_unspaced_script(word[0]) for words in sentences for word in words]
    are_few = len(scripts) <= _FEWEST_WORDS * len(sentences)
    return is_unspaced(sentences) or (are_few and 2 * sum(scripts) > len(scripts))


# --- The speakers and recordings of a reference file, which its intervals resample.


def file_groups(
    reference: TranscriptFile, counts: Counts, utt2spk: Path | None, encoding: str | None
) -> Groups:
    """``counts`` are by place in ``reference``. A Kaldi ``text`` has its lists beside it."""
    if reference.format == "annotations" and len(counts) == 1:
        cause = "an interval needs several recordings, since each is aligned whole. Give a folder"
        raise input_error(reference.path, cause)
    ids = {record.place: record.name for record in reference.records}
    speakers = {record.place: record.speaker for record in reference.records if record.speaker}
    recordings = ids if reference.format in TIMED_FORMATS else {}
    utt2spk, segments = utt2spk or _beside(reference, "utt2spk"), _beside(reference, "segments")
    if utt2spk is not None:
        speakers = _second_column(utt2spk, ids, encoding)
    if segments is not None:
        recordings = _second_column(segments, ids, encoding)
    return choose_groups(counts, speakers, recordings)


def _beside(reference: TranscriptFile, name: str) -> Path | None:
    path = reference.path.with_name(name)
    return path if reference.path.name == reference.format == "text" and path.is_file() else None


def _second_column(path: Path, ids: Mapping[str, str], encoding: str | None) -> dict[str, str]:
    with Faults() as faults:
        rows = read_table(path, encoding, faults)
    found = {name: row.value.split()[0] for name, row in rows.items() if row.value}
    if missing := [name for name in dict.fromkeys(ids.values()) if name not in found]:
        raise input_error(path, f"it says nothing of {abridge(missing)}")
    return {place: found[name] for place, name in ids.items()}
