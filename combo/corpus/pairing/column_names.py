"""What a column's name says of its content. Each role's names come in order of preference."""

from functools import cache

from combo.corpus.file_names import words_in

_NAMES = {
    "audio": "audiofilepath audiopath audiofile audiofilename filename filepath path audio wav "
    "wavfilename wavpath wavfile wavname file fileid audioid recording recordingid clip media "
    "sound soundfile archivo arquivo fichier datei файл",
    "text": "transcription transcript sentence text normalizedtext rawtext rawtranscription "
    "normalizedtranscription orthography transcripción transcripcion transcrição transkription "
    "transkript texto texte frase phrase текст 文本 words wrd tx txt utterance annotation prompt",
    "speaker": "speaker speakerid speakername spk spkid clientid participant talker reader "
    "readerid userid consultant informant informante who person voice "
    "hablante falante locuteur sprecher говорящий диктор",
    "start": "start starttime begin begintime onset tmin xmin from inicio início début "
    "debut anfang beginn von начало offset",
    "end": "end endtime stop stoptime tmax xmax to fin fim final ende bis конец",
    "duration": "duration dur length",
    "id": "utteranceid uttid segmentid id utt key",
    "split": "split subset set partition",
    "tier": "tier tiername tierid layer",
}
_RANKS = {
    name: (role, rank) for role, names in _NAMES.items() for rank, name in enumerate(names.split())
}
_MILLISECONDS = frozenset({"ms", "msec", "millis", "milliseconds"})
_SECONDS = frozenset({"s", "sec", "secs", "seconds", "hh", "mm", "ss"})
_TRANSCRIPT_WORDS = ("transcri", "transkri", "orthog")
_TEXT_WORDS = (*_TRANSCRIPT_WORDS, "sentence", "text")
_NEVER_TEXT = (
    *("transla", "tradu", "übersetz", "перевод", "gloss", "note", "comment", "remark", "title"),
    *("phonem", "gender", "accent", "locale", "domain", "pred", "hyp", "descri", "speakers"),
)


def role_of(name: str) -> tuple[str, int] | None:
    """A name's role, and how well it fits: 0 is best. Units of time are passed over."""
    words = words_in(name)
    if found := _RANKS.get("".join(words)):
        return found
    units = _MILLISECONDS | _SECONDS | {"in"}
    found = _RANKS.get("".join(word for word in words if word not in units))
    return found if found and found[0] in ("start", "end", "duration") else None


def rank_of(name: str) -> int:
    """Return how well a name fits its role: 0 is best. A name with no role comes last."""
    return (role_of(name) or ("", len(_RANKS)))[1]


@cache
def unit_of(name: str) -> float | None:
    """The seconds in one count of a time column, if its name says."""
    words = set(words_in(name))
    return 1.0 if words & _SECONDS else 0.001 if words & _MILLISECONDS else None


def names_transcript(name: str) -> bool:
    """Whether a name such as ``Transcript (Kichwa)`` can be of nothing but the words spoken."""
    return any(word.startswith(_TRANSCRIPT_WORDS) for word in words_in(name))


def mentions_text(name: str) -> bool:
    """Whether a name such as ``Text (Kichwa)`` may be that of the words spoken."""
    return any(word.startswith(_TEXT_WORDS) for word in words_in(name)) and not is_never_text(name)


def is_never_text(name: str) -> bool:
    """Whether a name such as ``English translation`` or ``sentence_id`` is of something else."""
    return any(word.startswith(_NEVER_TEXT) or word == "id" for word in words_in(name))
