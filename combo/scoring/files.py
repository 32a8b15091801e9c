"""The word and character errors of a hypothesis file, as ``combo score`` counts them.

The records that ``references`` has read are paired by id, by time or by line. Both sides are then
spelt by the rule that training spells with, and each pair is aligned on its own. Errors are kept by
the pair's place in the reference, its file and line, since an STM's segments have no ids.
"""

import logging
import re
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from combo.common import errors
from combo.common.errors import Faults, abridge, input_error, report, require
from combo.common.text import read_kaldi_table
from combo.corpus.file_names import plain_name, stem_of
from combo.language.spelling import Spelling, is_marker, is_of_unspaced_script
from combo.language.subwords import is_unspaced
from combo.language.words import Speller, report_changes, report_unused_noise
from combo.scoring.ctm import Track, with_shared_channel_names
from combo.scoring.errors import ErrorCounts, check_ids, count_character_errors, join_words
from combo.scoring.references import (
    CORPUS_FORMATS,
    SCLITE_FORMATS,
    TIMED_FORMATS,
    TRACK_FORMATS,
    Record,
    TranscriptFile,
)
from combo.scoring.sclite import (
    MarkedTerm,
    Token,
    align_tokens,
    literal_words,
    marked_tokens,
    plain_tokens,
)
from combo.scoring.significance import Counts, Groups, choose_groups

log = logging.getLogger(__name__)

_MOST_CHARACTERS = 1_500_000  # on one side of an alignment
# With no more words than this in the average utterance, a script that needs no spaces has none.
_FEWEST_WORDS = 2
_QUOTATION = re.compile(r"(?<!\S)'\S.*'(?!\S)")


class FileErrors(NamedTuple):
    """The word and character errors of each utterance, by its place in the reference."""

    words: dict[str, ErrorCounts]
    characters: dict[str, ErrorCounts]


class _Pair(NamedTuple):
    """The records of the two files that are aligned in one piece."""

    reference: Sequence[Record]
    hypothesis: Sequence[Record]


def file_errors(
    reference: TranscriptFile,
    hypothesis: TranscriptFile,
    spelling: Spelling,
    vocabulary: Collection[str] | None = None,
    noise: Sequence[str] = (),
) -> FileErrors:
    """Pair the utterances of two files, and count the errors in each.

    Args:
        reference: What was said.
        hypothesis: What was recognised.
        spelling: The rule by which both sides are split into words and folded.
        vocabulary: The recogniser's words, whose punctuation is kept. By default, they are the
            hypothesis's words that start or end with an apostrophe.
        noise: The user's patterns of noise. Any that matches nothing is reported.
    """
    if vocabulary is None:
        vocabulary = _words_with_apostrophes(hypothesis)
    files = (reference, hypothesis)
    marked_texts = [
        record.text for file in files if file.format in SCLITE_FORMATS for record in file.records
    ]
    vocabulary = [*literal_words(marked_texts), *vocabulary]
    spellers = [Speller(vocabulary, spelling) for _ in files]
    words, characters, sentences = {}, {}, []
    with Faults() as faults:
        for pair in _pair_records(reference, hypothesis):
            with faults.collecting():
                said, recognised = map(_tokens, pair, files, spellers)
                place = (pair.reference or pair.hypothesis)[0].place
                _require_alignable(said, place)
                _require_alignable(recognised, (pair.hypothesis or pair.reference)[0].place)
                chosen = align_tokens(said, recognised, place)
                sentences.append(chosen.reference)
                words[place] = chosen.errors
                characters[place] = count_character_errors(
                    join_words(chosen.reference), join_words(chosen.hypothesis)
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
    """Return two files' errors with the same utterances and words, so that they can be compared.

    Where the reference has alternations, the two may have chosen readings of different lengths,
    and the system's length is taken. Where it has a blank line, one of them may have no utterance.
    """
    wordless = {
        place: ErrorCounts()
        for counts in (baseline, system)
        for place, utterance in counts.items()
        if not utterance.words
    }
    before, after = wordless | dict(baseline), wordless | dict(system)
    for place in before.keys() & after.keys():
        before[place] = replace(before[place], words=after[place].words)
    return before, after


def file_groups(
    reference: TranscriptFile, counts: Counts, utt2spk: Path | None, encoding: str | None
) -> Groups:
    """Return the speakers, recordings or utterances of a reference that its intervals resample.

    Args:
        reference: The reference file, whose records may name speakers and recordings.
        counts: The errors, by their places in ``reference``.
        utt2spk: A file that names the speakers. For the ``text`` of a Kaldi directory, the
            default is the one beside it, and any ``segments`` there names the recordings.
        encoding: That of those two files, or None to detect it.
    """
    if reference.format == "annotations" and len(counts) == 1:
        cause = "an interval needs several recordings, since each is aligned whole. Give a folder"
        raise input_error(reference.path, cause)
    ids = {record.place: record.name for record in reference.records}
    speakers = {record.place: record.speaker for record in reference.records if record.speaker}
    recordings = ids if reference.format in TIMED_FORMATS else {}
    utt2spk = utt2spk or _kaldi_file_beside(reference, "utt2spk")
    if utt2spk is not None:
        speakers = _second_column(utt2spk, ids, encoding)
    segments = _kaldi_file_beside(reference, "segments")
    if segments is not None:
        recordings = _second_column(segments, ids, encoding)
    return choose_groups(counts, speakers, recordings)


def _kaldi_file_beside(reference: TranscriptFile, name: str) -> Path | None:
    is_kaldi_text = reference.path.name == "text" and reference.format == "text"
    path = reference.path.with_name(name)
    return path if is_kaldi_text and path.is_file() else None


def _second_column(path: Path, ids: Mapping[str, str], encoding: str | None) -> dict[str, str]:
    """Return what a Kaldi table says of the id at each place."""
    with Faults() as faults:
        rows = read_kaldi_table(path, encoding, faults)
    values = {name: row.value.split()[0] for name, row in rows.items() if row.value}
    missing = [name for name in dict.fromkeys(ids.values()) if name not in values]
    if missing:
        raise input_error(path, f"it says nothing of {abridge(missing)}")
    return {place: values[name] for place, name in ids.items()}


def _pair_records(reference: TranscriptFile, hypothesis: TranscriptFile) -> list[_Pair]:
    """Return a pair for each id or line, or for each segment of an STM that meets a CTM."""
    if hypothesis.records and not reference.records:
        raise input_error(reference.path, "the reference is empty")
    formats = (reference.format, hypothesis.format)
    if "lines" in formats:
        return _pair_by_line(reference, hypothesis)
    if any(format in CORPUS_FORMATS for format in formats):
        reference, hypothesis = _with_shared_names(reference, hypothesis)
    if reference.format in SCLITE_FORMATS:
        hypothesis = _with_case_of(reference, hypothesis)
    if all(format in TRACK_FORMATS for format in formats):
        said, recognised = (
            {" ".join(track): records for track, records in tracks.items()}
            for tracks in with_shared_channel_names([_by_track(reference), _by_track(hypothesis)])
        )
    else:
        said, recognised = _by_id(reference), _by_id(hypothesis)
    check_ids(said, recognised)
    if formats == ("stm", "ctm"):
        pairs = [pair for key in said for pair in _pair_by_time(said[key], recognised.get(key, []))]
        return [pair for pair in pairs if not pair.reference[0].is_ignored]
    ignored = [record.place for record in reference.records if record.is_ignored]
    report("Ignored segments, in which only a CTM's words can be left out", ignored)
    return [_Pair(_scored(said[key]), _scored(recognised.get(key, []))) for key in said]


def _with_shared_names(
    reference: TranscriptFile, hypothesis: TranscriptFile
) -> tuple[TranscriptFile, TranscriptFile]:
    """Name both sides' records by recording or else by utterance, whichever the two share.

    A transcript that has only its file's name, such as ``draft.eaf``, is of the other side's
    recording if there is just one. Channels are merged, since a corpus's files have none.
    """
    files = (reference, hypothesis)
    by_recording = [[plain_name(record.name) for record in file.records] for file in files]
    by_utterance = [[record.utterance or record.name for record in file.records] for file in files]
    reference_names, hypothesis_names = by_recording
    if set(reference_names).isdisjoint(hypothesis_names):
        have_one_recording = all(len(set(names)) == 1 for names in by_recording)
        if have_one_recording and any(map(_is_named_by_file, files)):
            hypothesis_names = [reference_names[0]] * len(hypothesis_names)
        elif not set(by_utterance[0]).isdisjoint(by_utterance[1]):
            reference_names, hypothesis_names = by_utterance
    return _renamed(reference, reference_names), _renamed(hypothesis, hypothesis_names)


def _is_named_by_file(file: TranscriptFile) -> bool:
    stem = stem_of(file.path.name)
    return file.format in CORPUS_FORMATS and file.records[0].name == plain_name(stem)


def _renamed(file: TranscriptFile, names: Sequence[str]) -> TranscriptFile:
    pairs = zip(file.records, names, strict=True)
    return file._replace(records=[record._replace(name=name, channel="") for record, name in pairs])


def _with_case_of(reference: TranscriptFile, hypothesis: TranscriptFile) -> TranscriptFile:
    """Return the hypothesis with its ids in the reference's case, since sclite ignores their case.

    Nothing changes if case alone tells any two ids of a file apart.
    """
    for file in (reference, hypothesis):
        names = {record.name for record in file.records}
        if len({name.lower() for name in names}) < len(names):
            return hypothesis
    spellings = {record.name.lower(): record.name for record in reference.records}
    records = [
        record._replace(name=spellings.get(record.name.lower(), record.name))
        for record in hypothesis.records
    ]
    return hypothesis._replace(records=records)


def _by_track(file: TranscriptFile) -> dict[Track, list[Record]]:
    tracks = defaultdict(list)
    for record in file.records:
        tracks[record.name, record.channel].append(record)
    return tracks


def _by_id(file: TranscriptFile) -> dict[str, list[Record]]:
    by_id = {}
    for (name, _), records in _by_track(file).items():
        if name in by_id:
            raise input_error(file.path, f"{name} has several channels. Give each an id of its own")
        by_id[name] = records
    return by_id


def _pair_by_time(segments: Sequence[Record], words: Sequence[Record]) -> list[_Pair]:
    """Give each word to the first segment that ends after its middle, or the last, like sclite."""
    pairs = []
    waiting = deque(words)
    for segment in segments[:-1]:
        inside = []
        while waiting and (waiting[0].start + waiting[0].end) / 2 < segment.end:
            inside.append(waiting.popleft())
        pairs.append(_Pair([segment], inside))
    return [*pairs, _Pair(segments[-1:], list(waiting))]


def _pair_by_line(reference: TranscriptFile, hypothesis: TranscriptFile) -> list[_Pair]:
    """Pair the records in their order, since at least one of the files has no ids."""
    if reference.format in TIMED_FORMATS or hypothesis.format in TIMED_FORMATS:
        log.warning("One file has no ids, so all of its text is aligned with all of the other's.")
        return [_Pair(_scored(_in_order(reference)), _scored(_in_order(hypothesis)))]
    if len(reference.records) == len(hypothesis.records):
        records = zip(reference.records, hypothesis.records, strict=True)
        return [_Pair([said], [recognised]) for said, recognised in records]

    # If both files end on the same line, a blank line is an utterance with no words.
    sides = [
        {record.place.rpartition(":")[2]: [record] for record in file.records}
        for file in (reference, hypothesis)
    ]
    last_lines = {list(by_line)[-1] for by_line in sides if by_line}
    require(
        len(last_lines) == 1,
        f"{reference.path} has {len(reference.records)} lines of text and {hypothesis.path} has "
        f"{len(hypothesis.records)}, so they cannot be compared line by line. Start each line with "
        "its utterance's id.",
    )
    said, recognised = sides
    return [_Pair(said.get(line, []), recognised.get(line, [])) for line in said | recognised]


def _in_order(file: TranscriptFile) -> list[Record]:
    """Return the records, with those that have times track by track."""
    if file.format not in TIMED_FORMATS:
        return file.records
    return sorted(file.records, key=lambda record: (record.name, record.channel))


def _scored(records: Iterable[Record]) -> list[Record]:
    return [record for record in records if not record.is_ignored]


def _tokens(records: Sequence[Record], file: TranscriptFile, speller: Speller) -> list[Token]:
    tokens: list[Token] = []
    for record in records:
        if file.format in SCLITE_FORMATS:
            tokens += marked_tokens(record.text, speller, record.place)
        else:
            tokens += plain_tokens(record.text, speller)
    return tokens


def _require_alignable(tokens: Sequence[Token], place: str) -> None:
    """Reject a text that would take minutes, since time grows with its length times its errors."""
    words = [token.word for token in tokens if isinstance(token, MarkedTerm)]
    if len(words) > errors.UTTERANCE_WORDS or sum(map(len, words)) > _MOST_CHARACTERS:
        raise input_error(
            place,
            f"over the limit of {errors.UTTERANCE_WORDS:,} words or {_MOST_CHARACTERS:,} "
            "characters that are aligned in one piece. Give its parts ids of their own",
        )


def _words_with_apostrophes(hypothesis: TranscriptFile) -> set[str]:
    """Return the words such as ``'cause``, unless the hypothesis has other punctuation too.

    A recogniser that writes no punctuation can only have taken such words from its lexicon.
    """
    texts = (_QUOTATION.sub("", record.text) for record in hypothesis.records)
    words = {word for text in texts for word in text.split() if not is_marker(word)}
    if any(word[-1] in ".,;!?" or word[0] == '"' for word in words):
        return set()
    return {word for word in words if word.strip("'") not in ("", word)}


def _lack_spaces(sentences: Sequence[Sequence[str]]) -> bool:
    """Return whether the words are too long, or too few in a script that needs no spaces."""
    words = [word for sentence in sentences for word in sentence]
    are_few = len(words) <= _FEWEST_WORDS * len(sentences)
    in_unspaced_script = sum(is_of_unspaced_script(word[0]) for word in words)
    return is_unspaced(sentences) or (are_few and 2 * in_unspaced_script > len(words))
