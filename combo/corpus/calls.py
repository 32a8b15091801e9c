"""The turns of each side of a call, as cuts to transcribe."""

from lhotse import MonoCut, Recording, SupervisionSegment

from combo.corpus.sound.sides import find_sides


def side_name(channel: int) -> str:
    """Return the name by which a side of a call is shown as a speaker."""
    return f"Channel {channel}"


def turns_by_side(recording: Recording) -> dict[int, list[MonoCut]]:
    """Return each side's turns by its channel, or nothing if the recording is not a call."""
    if (sides := find_sides(recording)) is None:
        return {}
    turns: dict[int, list[MonoCut]] = {channel: [] for channel in sides.speaking}
    for channel, cuts in turns.items():
        speaker = f"{recording.id}, {side_name(channel)}"  # who is not that of another call
        for start, end in sides.turns(channel):
            name, duration = f"{speaker}, {start:09.2f}", min(end, recording.duration) - start
            said = SupervisionSegment(name, recording.id, 0, duration, channel, speaker=speaker)
            cuts.append(MonoCut(name, start, duration, channel, [said], recording=recording))
    return turns if any(turns.values()) else {}
