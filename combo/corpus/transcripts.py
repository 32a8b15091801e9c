"""Turning the transcripts of cuts into words, and reporting which of those are unknown.

:func:`spell` rewrites each transcript by the corpus's spelling rule, as Kaldi's ``text`` would have
it. Before that, :func:`in_plain_notation` takes out the marks of conversation analysis, as
Jefferson and GAT 2 define them. That notation gives brackets other meanings than they have
elsewhere, so a user must say that it is in use.

Spelling loses capitals and marks that another rule might keep. A supervision therefore remembers
its transcript as it was written, from which :func:`spelt_words` spells it for any checkpoint.
Alignments show the words in that form, and drafts learn their capitals and punctuation from it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from enum import Enum
from functools import cache
from pathlib import Path

from lhotse import MonoCut, SupervisionSegment
from lhotse.cut import Cut

from combo.audio.pieces import is_long
from combo.common.errors import Faults, report
from combo.common.text import read_lines
from combo.config.corpus import CorpusConfig, noise_patterns
from combo.corpus.utterances import ListedUtterance
from combo.language.spelling import Spelling, is_marker
from combo.language.words import (
    Speller,
    phrase_ends,
    report_change,
    report_changes,
    report_soundless,
    report_unused_noise,
)
from combo.language.writing import Writing, learn_writing
from combo.language.written_words import written_words

_WRITTEN = "as_written"  # the key in a supervision's ``custom``

# These are the marks of conversation analysis.
_PAUSE = r"\((?:\.{1,3}|-{1,3}|\d*[.,]\d+)\)"
_COMMENT = r"\(\(([^()]*)\)\)"
_MANNER = r"<<[^<>]+>(?!>)"  # as in <<soft> five>
_MARKER = re.compile(r"</?s>|<(eps|unk|sil|silence)>|\[(sil|silence)\]|\{[^{}]+\}", re.IGNORECASE)
_REWRITES = [
    (re.compile(_COMMENT), r" {\1 } "),
    (re.compile(rf"{_PAUSE}|\(\d+\)|{_MANNER}"), " "),
    (re.compile(r"\(h+\)"), ""),  # laughter inside a word
    (re.compile(r"\([\sxX?]*\)"), " {unclear} "),
    (re.compile(r"(?<![\w°])([.·°]h+|h+°|hh+)(?![\w°])"), " {breath} "),
]
_PROSODY = "[]⌈⌉⌊⌋<>°º↑↓↗↘→⇗⇘£#^*~¯`´:_()"  # and overlaps; all may stand inside a word

# Signs that a text is in that notation, each with its weight. Those of weight 1 have other uses now
# and then.
_SIGNS = [
    (re.compile(rf"\(\.\)|{_COMMENT}|{_MANNER}|[⌈⌊]"), 2),
    (re.compile(r"(?<!\w)(°[^\W\d][^°\d]*\w°|>\w[^<>]*\w<)(?!\w)"), 2),  # soft or fast speech
    (re.compile(r"\(\d?\.\d\d?\)|\b\w+=$|^=\w+"), 1),
]
_LEAST_WEIGHT = 2
_WORDS_PER_SIGN = 500  # rarer signs are slips


class OovPolicy(Enum):
    """What becomes of the words that a lexicon lacks, in the words of a report."""

    NOISE = "are trained as spoken noise"
    LOST = "cannot be recognised"
    SUBWORDS = "need subword units to be recognised"
    ALIGNED = "are aligned by their letters, or as spoken noise"


def text_of(cut: MonoCut) -> str:
    """Return the transcript of a cut's one supervision, which is empty if there is none."""
    return cut.supervisions[0].text or ""


def words_in(cuts: Iterable[MonoCut]) -> Iterator[str]:
    """Yield the words and markers of cuts that have been spelt."""
    return (word for cut in cuts for word in text_of(cut).split())


def spell(
    cuts: Sequence[MonoCut],
    source: str,
    vocabulary: Collection[str],
    spelling: Spelling,
    config: CorpusConfig,
    are_letters: bool = False,
) -> None:
    """Rewrite each transcript, in place, as words and markers between single spaces.

    Args:
        source: What the reports call the cuts.
        vocabulary: Words whose spellings are used wherever a transcript has a variant of one.
        are_letters: Letters will serve as phones, so marks with no sound are reported too.
    """
    speller = Speller(vocabulary, spelling)
    for cut in cuts:
        if is_long(cut, untimed=True):  # its punctuation helps to cut it into segments
            cut.phrase_ends = phrase_ends(text_of(cut), speller)
        _rewrite(cut.supervisions[0], speller.words(text_of(cut)), spelling)
    report_changes(speller, source)
    report_unused_noise(noise_patterns(config.noise), [speller], "corpus.")
    if are_letters:
        report_soundless(Counter(words_in(cuts)), spelling, source)


def respell(cuts: Iterable[MonoCut], vocabulary: Collection[str], spelling: Spelling) -> None:
    """Give the words of cuts that have been spelt the vocabulary's spellings, in place."""
    respelt = cache(Speller(vocabulary, spelling).respell)
    for cut in cuts:
        _rewrite(cut.supervisions[0], map(respelt, text_of(cut).split()), spelling)


def spelt_words(
    cuts: Iterable[Cut], vocabulary: Collection[str], spelling: Spelling
) -> dict[str, list[str]]:
    """Return the words of anyone's cuts by id, as ``load_split`` would spell them for a checkpoint.

    A transcript that combo has spelt is spelt anew from how it was written, and with the patterns
    of noise that it was read with. One that has been changed since is taken as it stands. The
    supervisions of a cut are joined in order of time.

    Args:
        vocabulary: The checkpoint's whole words.
        spelling: Its spelling rule.
    """
    return _words_by_cut(cuts, vocabulary, spelling, lambda text, speller: speller.words(text))


def words_as_written(
    cuts: Iterable[Cut], vocabulary: Collection[str], spelling: Spelling
) -> dict[str, list[str]]:
    """Return each of the :func:`spelt_words` with its author's capitals and punctuation."""
    return _words_by_cut(cuts, vocabulary, spelling, written_words)


def written_text(cut: MonoCut) -> str:
    """Return the transcript of a cut's one supervision, as it was before it was spelt."""
    return _as_written(cut.supervisions[0])[0]


def writing_of(
    train: Iterable[MonoCut], config: CorpusConfig, spelling: Spelling
) -> Writing | None:
    """Learn the capitals and punctuation of the training transcripts, and of ``corpus.text``."""
    texts = [list(map(written_text, train))]
    if config.text:
        lines = read_lines(Path(config.text).expanduser(), config.encoding)
        texts.append([line for _, line in lines])
    return learn_writing(texts, spelling)


def keep_written(
    segments: Iterable[MonoCut], wholes: Iterable[MonoCut], spelling: Spelling
) -> None:
    """Let the segments of long cuts remember how their words were written, in place.

    Args:
        segments: Each has a run of the words of one of ``wholes``. Any other cut stays as it is.
    """
    speller, by_recording = Speller((), spelling), defaultdict(list)
    for segment in sorted(segments, key=lambda segment: segment.start):
        by_recording[segment.recording_id].append(segment)
    for whole in (cut for cut in wholes if is_long(cut, untimed=True)):
        spelt, forms = f" {text_of(whole)} ", written_words(written_text(whole), speller)
        if len(forms) != len(spelt.split()):  # A lexicon has a word that holds a mark.
            continue
        offset = 0
        for segment in by_recording[whole.recording_id]:
            found = spelt.find(f" {text_of(segment)} ", offset)
            if found >= 0 and whole.start <= segment.start < whole.end:
                first, words = spelt.count(" ", 0, found), text_of(segment).split()
                supervision = segment.supervisions[0]
                supervision.text, offset = " ".join(forms[first : first + len(words)]), found + 1
                _rewrite(supervision, words, spelling)


def forget_written(cuts: Iterable[MonoCut]) -> None:
    """Drop the transcripts as they were written, in place, so that a cut has its text only once."""
    for cut in cuts:
        cut.supervisions[0].custom = None


def _words_by_cut(
    cuts: Iterable[Cut],
    vocabulary: Collection[str],
    spelling: Spelling,
    split: Callable[[str, Speller], list[str]],
) -> dict[str, list[str]]:
    """Return what ``split`` makes of the written transcripts of each cut, by id."""

    @cache
    def speller_with(noise: tuple[str, ...]) -> Speller:
        return Speller(vocabulary, replace(spelling, noise=(*spelling.noise, *noise)))

    words: dict[str, list[str]] = {}
    for cut in cuts:
        words[cut.id] = []
        for supervision in sorted(cut.supervisions, key=lambda supervision: supervision.start):
            written, noise = _as_written(supervision)
            words[cut.id] += split(written, speller_with(noise))
    return words


def _rewrite(supervision: SupervisionSegment, words: Iterable[str], spelling: Spelling) -> None:
    """Give a supervision these words as its text, and remember what was written if that differs."""
    written, _ = _as_written(supervision)
    supervision.text = " ".join(words)
    origin = {"text": written, "noise": list(spelling.noise), "spelt": supervision.text}
    supervision.custom = None if written == supervision.text else {_WRITTEN: origin}


def _as_written(supervision: SupervisionSegment) -> tuple[str, tuple[str, ...]]:
    """Return a supervision's transcript before it was spelt, and the patterns of its noise."""
    origin = (supervision.custom or {}).get(_WRITTEN)
    if origin is None or origin["spelt"] != supervision.text:
        return supervision.text or "", ()
    return origin["text"], tuple(origin["noise"])


def report_unknown(
    cuts: Iterable[MonoCut], split: str, vocabulary: Collection[str], policy: OovPolicy
) -> None:
    """Report the words that a vocabulary lacks, unless it is empty, and what becomes of them."""
    known = set(vocabulary)
    if not known:
        return
    counts = Counter(words_in(cuts))
    spoken = {word: count for word, count in counts.most_common() if not is_marker(word)}
    missing = [word for word in spoken if word not in known]
    share = sum(spoken[word] for word in missing) / max(sum(spoken.values()), 1)
    report(f"{split}: {share:.1%} of the words are not in the lexicon, and {policy.value}", missing)


def in_plain_notation(
    utterances: Sequence[ListedUtterance], notation: str | None, spelling: Spelling, faults: Faults
) -> list[ListedUtterance]:
    """Return the utterances with their marks of conversation resolved, as ``notation`` says.

    Where it says nothing, such marks are a fault. An utterance that is only a pause is left out.
    """
    if notation is None:
        _check_for_signs(utterances, spelling, faults)
    if notation != "conversation":
        return list(utterances)
    plain, changed = [], []
    for utterance in utterances:
        written = utterance.text or ""
        text = plain_text(written, spelling)
        if text.split() == written.split():
            plain.append(utterance)
            continue
        changed.append(f"{written} → {text}".strip())
        if text:
            plain.append(replace(utterance, text=text))
    if changed:
        summary = f"{len(changed):,} transcripts, such as {changed[0][:200]}"
        report_change("Marks of conversation that were taken out", [summary])
    return plain


def plain_text(transcript: str, spelling: Spelling) -> str:
    """Return the words that are spoken, with comments and breaths as markers of noise.

    >>> plain_text("one [two thr]ee (0.6) <<soft> fo:ur>= ((laughs))", Spelling())
    'one two three four {laughs}'
    """
    marks = dict.fromkeys(_PROSODY, "") | {"=": " "}
    table = {ord(mark): text for mark, text in marks.items() if mark not in spelling.letters}
    pieces = []
    for text, note in _between_notes(transcript, spelling):
        for pattern, replacement in _REWRITES:
            text = pattern.sub(replacement, text)
        pieces += [text.translate(table).replace(" }", "}").replace("{}", "{unclear}"), note]
    return re.sub(" +", " ", "".join(pieces)).strip()


def _between_notes(transcript: str, spelling: Spelling) -> list[tuple[str, str]]:
    """Return each stretch of text with the marker, or the match of ``noise``, that follows it."""
    spans = [match.span() for match in _MARKER.finditer(transcript)]
    spans += [span for pattern in spelling.noise_patterns for span in pattern.spans(transcript)]
    stretches, start = [], 0
    for first, end in sorted(spans):
        if first >= start:
            stretches.append((transcript[start:first], transcript[first:end]))
            start = end
    return [*stretches, (transcript[start:], "")]


def _check_for_signs(
    utterances: Sequence[ListedUtterance], spelling: Spelling, faults: Faults
) -> None:
    """Add a fault if the transcripts seem to be in the notation of conversation analysis."""
    signs: list[tuple[str, str, int]] = []
    words = 0
    for utterance in utterances:
        text = " ".join(text for text, _ in _between_notes(utterance.text or "", spelling))
        words += len(text.split())
        for pattern, weight in _SIGNS:
            matches = (match[0] for match in pattern.finditer(text.strip()))
            signs += [
                (utterance.place, sign, weight)
                for sign in matches
                if set(sign).isdisjoint(spelling.letters)
            ]
    if sum(weight for _, _, weight in signs) >= max(_LEAST_WEIGHT, words / _WORDS_PER_SIGN):
        examples = list(dict.fromkeys(sign[:40] for _, sign, _ in signs))[:4]
        faults.add(
            signs[0][0],
            f"the transcripts have marks of conversation analysis, such as {' '.join(examples)}. "
            "If [...] is overlapped speech and ((...)) a comment, set "
            "corpus.notation=conversation. If not, set corpus.notation=plain",
        )
