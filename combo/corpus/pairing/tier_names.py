"""What a tier's name says of its content and its speaker.

The names are those of ELAN's templates, Toolbox, FLEx, SayMore, MAUS and forced aligners.
"""

import re
from enum import IntEnum

from combo.corpus.file_names import words_in
from combo.corpus.formats.base import Tier


class Content(IntEnum):
    """In the order in which tiers are preferred."""

    TRANSCRIPT = 0
    SENTENCES = 1  # of speech, or perhaps of its translation
    UNKNOWN = 2
    WORDS = 3
    OTHER = 4


_TRANSCRIPT = re.compile(r"trans[ck]ri.*|trascri.*|ort|ort[ho].*|tx|txt|trs|транскрип.*|转写|轉寫")
_SENTENCES = re.compile(r"(text[eo]?|speech|utt(erance)?|sentence|phrase|segment|ipu|turn)s?|текст")
_WORDS = re.compile(r"(word|wd|wrd|token|mot|palabra|palavra)s?|wörter|слова")
_OTHER = re.compile(
    r"transla.*|tradu[ckçz].*|übersetz.*|uebersetz.*|vertaling|terjemahan|перевод.*|翻译|翻譯|訳"
    r"|glos(s|e|a|sa|sing)?e?s?|gls|morph.*|morfem.*|lemmas?|segnum|msa|postag|partofspeech"
    r"|phon(e|es|s|em.*|et.*|olog.*)?|fon[eé][mt].*|ipa|syl(l.*)?|tones?|pitch|prosody|stress"
    r"|not[ea]s?|notizen|comm?ent.*|kommentar.*|remarks?|observa.*|коммент.*|title|topics?"
    r"|gestures?|gaze|noises?|events?|music|background|ref|references?|ids?|silences?"
)
# These may be somebody's initials if they are in capitals.
_OTHER_CODE = re.compile(r"ft[a-z]{0,2}|f[egnr]|g[eglnr]|mb|mp|ps|pos|nt|lit|ph|cf|hn|lx|pho|cmt")
_MAUS_PHONES = frozenset({"KAN", "KAN-MAU", "KAS", "KAS-MAU", "MAU", "MAS"})
_WIDER_LANGUAGE = re.compile(
    r"en|eng|english|ingl[eé]s|spanish|español|castellano|french|français|portuguese|português"
    r"|russian|german|deutsch|indonesian|chinese|mandarin"
)
_SPEAKER = re.compile(
    r"(?<![^\W_])(s|sp|spk|spkr|p|speaker|participant|locuteur|hablante|sprecher)[-_ ]?\d+(?!\d)"
    r"|(?<![^\W_])(speaker|spk|participant)[-_ ][a-z](?![^\W_])|interviewe[er]",
    re.IGNORECASE,
)
_OWNER = re.compile(
    r".*@(.+)|(.+) - (?:words|phones|utterances?)|([A-Z]|.+?(?=_(?:phrase|word|morph)-))_\w+-.*"
)
_NAMELESS = re.compile(r"(default|unnamed|tier|layer|annotations?|main|labels?|)[-_ ]?\d*", re.I)


def content_of(tier: Tier) -> Content:
    """By the tier's name or, if that says nothing, by its linguistic type."""
    if tier.name == tier.participant or (content := _content(tier.name)) is Content.UNKNOWN:
        content = _content(tier.kind)
        return Content.UNKNOWN if content is Content.SENTENCES else content
    return content


def names_wider_language(name: str) -> bool:
    """Whether a name has that of a language into which linguists often translate."""
    return any(map(_WIDER_LANGUAGE.fullmatch, words_in(name)))


def named_speaker(tier: Tier) -> str | None:
    """The participant, or one whom a name such as ``tx@Anna`` or ``S1`` clearly gives."""
    if tier.participant:
        return tier.participant
    if owner := _OWNER.fullmatch(tier.name):
        return next(filter(None, owner.groups()))
    found = _SPEAKER.search(tier.name)
    return found[0] if found else None


def is_speakers_own(tier: Tier) -> bool:
    """Whether the tier is named after its speaker and nothing else."""
    return tier.name == named_speaker(tier)


def possible_speaker(tier: Tier) -> str | None:
    """What is left of the name without the words for its content: ``Anna`` of ``Anna text``."""
    words = re.split(r"[-_\s]+", tier.name)
    rest = [word for word in words if _content(word) is Content.UNKNOWN]
    name = tier.name if rest == words else " ".join(rest).strip("() ")
    return None if _NAMELESS.fullmatch(name) else name


def _content(name: str) -> Content:
    name = name.partition("@")[0].rpartition(" - ")[2] if _OWNER.fullmatch(name) else name
    words, as_written = words_in(name), re.split(r"[\W\d_]+", name)
    is_other = any(map(_OTHER.fullmatch, words)) or any(map(_OTHER_CODE.fullmatch, as_written))
    if is_other or name in _MAUS_PHONES:
        return Content.OTHER
    if name in ("ORT", "ORT-MAU"):
        return Content.WORDS
    for pattern, content in (
        (_WORDS, Content.WORDS),
        (_TRANSCRIPT, Content.TRANSCRIPT),
        (_SENTENCES, Content.SENTENCES),
    ):
        if any(map(pattern.fullmatch, words)):
            is_doubtful = names_wider_language(name) and content is not Content.WORDS
            return Content.UNKNOWN if is_doubtful and "txt" not in words else content
    return Content.UNKNOWN
