"""Finds who speaks when in a whole recording, and splits its pieces of speech into turns."""

from collections.abc import Sequence

from lhotse import MonoCut
from lhotse.cut import Cut

from combo.audio.samples import speaker_of
from combo.features.speakers import cluster_speakers, with_speaker_clusters

_SEPARATOR = "\0"  # It parts a recording's id from its speaker's name, as no user's id holds one.


def split_into_turns(
    whole: MonoCut, pieces: Sequence[MonoCut], speakers: int | None = None
) -> list[MonoCut]:
    """Split a recording's pieces of speech where the speaker changes, and give each its speaker.

    Args:
        whole: The recording. If it names a speaker, that is trusted and nothing changes.
        pieces: Its speech, from :func:`piece_of`, in order of time and with no overlaps.
        speakers: The number of people who speak, or None to find it.

    Returns:
        Pieces of ``whole`` that cover the same times, in order. Their speakers are shared with no
        other recording, and :func:`speaker_name` gives the name to show for each.
    """
    if speaker_of(whole) != whole.id:
        return list(pieces)
    clusters = cluster_speakers(pieces, whole.sampling_rate, 0.0 if speakers == 1 else 30.0)
    numbers: dict[str | None, int] = {}
    labels = {}
    for piece in pieces:
        number = numbers.setdefault(clusters.get(piece.id), len(numbers) + 1)
        labels[piece.id] = f"{whole.id}{_SEPARATOR}speaker {number}"
    return with_speaker_clusters(pieces, labels)


def speaker_name(piece: Cut) -> str | None:
    """Return the name to show for the speaker of a piece, such as "speaker 2", if it has one."""
    speaker = speaker_of(piece)
    return None if speaker == piece.id else speaker.rpartition(_SEPARATOR)[2]
