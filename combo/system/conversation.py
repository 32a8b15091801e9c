"""What is said on both sides of a call."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from combo.scoring.hypotheses import Hypothesis, joined, shifted

if TYPE_CHECKING:
    from combo.corpus.bare_audio import BareAudio


@dataclass(frozen=True)
class Conversation(Hypothesis):
    """The words of a call, turn after turn. ``sides`` has each speaker's own, by channel."""

    sides: Mapping[int, Hypothesis] = field(default_factory=dict, hash=False)


def hypothesis_of(audio: "BareAudio", found: Mapping[str, Hypothesis], nbest: int) -> Hypothesis:
    """Return the hypothesis of a file from those of its cuts. That of a call is a Conversation."""
    if not audio.sides:
        return found[audio.cuts[0].id]

    def of_channels(*channels: int) -> Hypothesis:
        turns = sorted((c for c in audio.cuts if c.channel in channels), key=lambda c: c.start)
        parts = [
            Hypothesis(tuple(shifted(found[cut.id].words, cut.start)), found[cut.id].alternatives)
            for cut in turns
        ]
        return joined(parts, [0.0] * len(parts), nbest)

    whole = of_channels(*audio.sides)
    sides = {channel: of_channels(channel) for channel in audio.sides}
    return Conversation(whole.words, whole.alternatives, sides)
