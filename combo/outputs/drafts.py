"""Turns a recogniser's hypotheses into drafts: phrases that a person corrects and then trains on.

A draft has the capitals and the punctuation of the training text, and marks its doubtful words.
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from combo.config.drafts import DraftConfig
from combo.graphs.vocabulary import Vocabulary
from combo.outputs.annotations import (
    DRAFT,
    Turn,
    annotation_paths,
    group_by_recording,
    rounded_to_milliseconds,
    tiers_of,
    turns_of,
)
from combo.outputs.elan import write_elan
from combo.scoring.hypotheses import Hypothesis, Word, shift_words
from combo.scoring.phrases import split_into_phrases

if TYPE_CHECKING:
    from lhotse import MonoCut


def draft_turns(
    cut: "MonoCut",
    hypothesis: Hypothesis,
    vocabulary: Vocabulary,
    config: DraftConfig,
    whole: bool = False,
) -> list[Turn]:
    """Return the phrases of a cut's hypothesis as a draft shows them.

    Args:
        hypothesis: Its times count from the start of the cut. Any phrases that it has are kept.
        vocabulary: That of the recogniser.
        whole: Whether to return one turn that spans the cut, even if it has no words. Unless it is
            too long for that, it is written as one phrase.
    """
    (spanning,) = turns_of(cut, hypothesis.words, whole=True)
    if whole and cut.duration <= config.phrases.max_seconds:
        return [_as_draft(spanning, vocabulary, config)]
    turns = []
    for phrase in hypothesis.phrases or split_into_phrases(hypothesis.words, config.phrases):
        words = rounded_to_milliseconds(shift_words(phrase.words, cut.start))
        turn = Turn(words[0].start, words[-1].end, words, (), phrase.speaker or spanning.speaker)
        turns.append(_as_draft(turn, vocabulary, config))
    if not whole:
        return turns
    words = rounded_to_milliseconds([word for turn in turns for word in turn.words])
    return [spanning._replace(words=words, doubtful=_doubtful(words, config))]


def write_elan_drafts(
    folder: Path,
    cuts: Iterable["MonoCut"],
    hypotheses: Mapping[str, Hypothesis],
    vocabulary: Vocabulary,
    home: Path,
    whole: bool = False,
) -> None:
    """Write an ELAN file in ``folder`` for each recording that ``cuts`` come from.

    The files say that they are model-labelled, so no corpus reads one until it has been changed.

    Args:
        cuts: Whole recordings, or any stretches of them.
        hypotheses: The hypothesis of each cut, by id, with times from the start of the cut.
        vocabulary: That of the recogniser.
        home: The folder in which the files will finally lie. Their links to media start there.
        whole: Whether each cut is one annotation, in place of one for each of its phrases.
    """
    config = DraftConfig()
    recordings = group_by_recording(
        (cut, draft_turns(cut, hypotheses[cut.id], vocabulary, config, whole)) for cut in cuts
    )
    paths = annotation_paths(folder, "eaf", [recording.name for recording in recordings])
    for path, recording in zip(paths, recordings, strict=True):
        write_elan(path, tiers_of(recording.turns, DRAFT), recording.media, home, is_marked=True)


def _as_draft(turn: Turn, vocabulary: Vocabulary, config: DraftConfig) -> Turn:
    words = turn.words
    if vocabulary.writing is not None and not config.plain:
        texts = vocabulary.writing.apply([word.text for word in words])
        words = [word._replace(text=text) for word, text in zip(words, texts, strict=True)]
    return turn._replace(words=words, doubtful=_doubtful(words, config))


def _doubtful(words: Sequence[Word], config: DraftConfig) -> list[Word]:
    limit = config.doubtful_below
    return [word for word in words if word.confidence is not None and word.confidence < limit]
