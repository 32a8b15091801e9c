"""Turns a recogniser's hypotheses into drafts: files that a person corrects and then trains on."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from combo.graphs.vocabulary import Vocabulary
from combo.outputs.annotations import group_by_recording, turns_of, write_annotations
from combo.scoring.hypotheses import Hypothesis

if TYPE_CHECKING:
    from lhotse import MonoCut


def write_elan_drafts(
    folder: Path,
    cuts: Iterable["MonoCut"],
    hypotheses: Mapping[str, Hypothesis],
    vocabulary: Vocabulary,
    home: Path,
    whole: bool = False,
) -> None:
    """Write an ELAN file in ``folder`` for each recording that ``cuts`` come from.

    Args:
        cuts: Whole recordings, or any stretches of them.
        hypotheses: The hypothesis of each cut, by id, with times from the start of the cut.
        vocabulary: That of the recogniser.
        home: The folder in which the files will finally lie. Their links to media start there.
        whole: Whether each cut is one annotation, in place of one for each of its phrases.
    """
    turns = ((cut, turns_of(cut, hypotheses[cut.id].words, whole=whole)) for cut in cuts)
    write_annotations(folder, "eaf", group_by_recording(turns), home)
