"""Fuses the CTM files of any recognisers, by a vote on letters or as NIST's ``rover`` program does.

Lattices are fused in ``lattice_inputs``, which loads torch. This module does not.
"""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from combo.common.errors import Faults, report
from combo.config.fusion import FileFusionConfig
from combo.fusion.letters import LetterNetwork
from combo.fusion.rover import between_pauses, rover
from combo.language.spelling import Spelling
from combo.scoring.ctm import MAX_CONFIDENCE, Track, read_ctm, with_shared_channel_names
from combo.scoring.hypotheses import Hypothesis, Word, format_ctm, without_overlaps

log = logging.getLogger(__name__)

Ctm = Mapping[Track, Hypothesis]


def fuse_ctms(config: FileFusionConfig) -> str:
    """Return the fused CTM, sorted by id and channel as sclite wants it.

    A CTM has no line for an utterance with no words, so an input that lacks one votes for none.
    """
    ctms, need_confidences = [], config.vote not in (None, "frequency")
    with Faults() as faults:
        for name in config.inputs:
            with faults.collecting():
                ctms.append(read_ctm(Path(name).expanduser(), config.encoding, need_confidences))
    ctms = with_shared_channel_names(ctms)
    tracks = sorted({track for ctm in ctms for track in ctm})
    for name, ctm in zip(config.inputs, ctms, strict=True):
        missing = [" ".join(track) for track in tracks if track not in ctm]
        report(f"Utterances for which {name} has no words", missing)

    if config.chosen_fusion == "letter_vote":
        ctms = list(map(with_usable_confidences, ctms, config.inputs))
        fuse = partial(_vote_on_letters, config=config)
    else:
        fuse = partial(rover, config=config.rover_settings(all(map(has_confidences, ctms))))
    spelling = Spelling(case=config.case, language=config.language)
    parts = []
    for key, channel in tracks:
        hypotheses = [ctm.get((key, channel), Hypothesis(())) for ctm in ctms]
        parts.append(format_ctm({key: fuse(hypotheses, spelling=spelling)}, channel))
    return "".join(parts)


def has_confidences(ctm: Ctm) -> bool:
    """Return whether every word of a CTM has a confidence from zero to one."""
    return all(
        word.confidence is not None and 0 <= word.confidence <= MAX_CONFIDENCE
        for hypothesis in ctm.values()
        for word in hypothesis.words
    )


def with_usable_confidences(ctm: Ctm, name: str) -> dict[Track, Hypothesis]:
    """Return the CTM of the file ``name``, with no confidences at all unless all are usable."""
    if has_confidences(ctm):
        return dict(ctm)
    log.warning("Not every word of %s has a confidence from 0 to 1, so all count alike.", name)
    return {
        track: Hypothesis(tuple(word._replace(confidence=None) for word in hypothesis.words))
        for track, hypothesis in ctm.items()
    }


def _vote_on_letters(
    hypotheses: Sequence[Hypothesis], config: FileFusionConfig, spelling: Spelling
) -> Hypothesis:
    """Fuse one track. As in ROVER, nothing is aligned across a long pause that all inputs share."""
    weights = config.system_weights or [1.0] * len(hypotheses)
    shares = [weight / sum(weights) for weight in weights]
    words: list[Word] = []
    for stretch in between_pauses([hypothesis.words for hypothesis in hypotheses]):
        network = LetterNetwork([[(sentence, 1.0)] for sentence in stretch], spelling)
        words += network.consensus(shares, config.word_cost, config.null_confidence).words
    return Hypothesis(without_overlaps(words))
