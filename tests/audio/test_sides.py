import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve

from combo.common.errors import Faults
from combo.corpus.bare_audio import read_bare_audio

TIMES = np.arange(12 * 16000) / 16000
LEFT, RIGHT = [(0.5, 3.0), (7.0, 9.0)], [(3.5, 6.5), (8.0, 11.0)]


def talk(spans, seed):
    """Noise that rises and falls as syllables do."""
    random = np.random.default_rng(seed)
    syllables = np.interp(TIMES, np.arange(0, 12, 0.1), random.uniform(0.3, 1, 120) ** 3)
    is_on = np.any([(start <= TIMES) & (end > TIMES) for start, end in spans], axis=0)
    return random.normal(0, 0.15, len(TIMES)) * syllables * is_on


def in_a_room(sound, seed=0):
    response = np.random.default_rng(seed).normal(size=6400) * np.logspace(0, -3, 6400)
    return fftconvolve(sound, response / np.linalg.norm(response))[: len(sound)]


def write(path, *channels):
    noise = np.random.default_rng(9).normal(0, 1e-4, (len(TIMES), len(channels)))
    soundfile.write(path, np.stack(channels, 1) + noise, 16000)
    return path


def bare_audio_of(path, channel=None):
    with Faults() as faults:
        (audio,) = read_bare_audio(path, channel, faults)
    return audio


CROSSTALK = {
    "none": lambda other: 0,
    "faint": lambda other: 0.05 * other,
    "strong": lambda other: 0.35 * other,
    "echo": lambda other: 0.1 * np.roll(other, 1600),
    "room": lambda other: 0.15 * in_a_room(other),
}


@pytest.mark.parametrize("crosstalk", CROSSTALK)
@pytest.mark.parametrize("gain", [1, 0.6])
def test_each_side_of_a_call_has_its_own_turns_and_not_the_other_s(files, caplog, crosstalk, gain):
    left, right, leak = talk(LEFT, 0), talk(RIGHT, 1), CROSSTALK[crosstalk]
    audio = bare_audio_of(
        write(files.path("a.wav"), left + leak(right), gain * (right + leak(left)))
    )
    assert audio.sides == (0, 1) and not caplog.text
    for channel, spans in enumerate([LEFT, RIGHT]):
        turns = [(cut.start, cut.end) for cut in audio.cuts if cut.channel == channel]
        # Under strong crosstalk, the fainter of two who talk at once cannot be told from it.
        np.testing.assert_allclose(turns, spans, atol=0.9 if crosstalk == "strong" else 0.6)


STEREO = {
    "same": lambda sound: sound,
    "quieter": lambda sound: 0.3 * sound,
    "inverted": lambda sound: -sound,
    "delayed": lambda sound: np.roll(sound, 3200),
    "room": in_a_room,
    "far": lambda sound: 0.18 * in_a_room(sound),
    "noisy": lambda sound: sound + np.random.default_rng(5).normal(0, 0.02, len(sound)),
    "hum": lambda sound: 0.2 * np.sin(2 * np.pi * 60 * TIMES),
    "click": lambda sound: 0.9 * (abs(TIMES - 3.2) < 0.002),
}


@pytest.mark.parametrize("right", STEREO)
def test_the_same_speech_on_both_channels_is_one_cut(files, right):
    both = talk(LEFT, 0) + talk(RIGHT, 1)
    audio = bare_audio_of(write(files.path("a.wav"), both, STEREO[right](both)))
    assert [(cut.id, cut.channel, cut.duration) for cut in audio.cuts] == [("a", 0, 12)]


def test_a_side_that_says_one_word_or_never_pauses_is_a_side(files):
    for right in ([(5, 5.4)], [(0.3, 11.7)]):
        path = write(files.path("a.wav"), talk([(0.3, 11.7)], 0), talk(right, 1))
        assert bare_audio_of(path).sides == (0, 1)


def test_an_announcement_on_both_channels_is_transcribed_once(files):
    both = talk([(7, 11)], 2)
    audio = bare_audio_of(
        write(files.path("a.wav"), talk(LEFT[:1], 0) + both, talk(RIGHT[:1], 1) + both)
    )
    assert len([cut for cut in audio.cuts if cut.start < 9 < cut.end]) == 1


def test_of_more_channels_the_copies_and_the_silent_are_no_sides(files):
    left, right = talk(LEFT, 0), talk(RIGHT, 1)
    assert bare_audio_of(write(files.path("a.wav"), 0 * left, left, left, right)).sides == (1, 3)


def test_a_chosen_channel_of_a_call_is_one_whole_cut(files):
    audio = bare_audio_of(write(files.path("a.wav"), talk(LEFT, 0), talk(RIGHT, 1)), channel=1)
    assert [(cut.id, cut.channel, cut.duration) for cut in audio.cuts] == [("a", 1, 12)]


def channels_of(files, segments, speakers, **settings):
    files.write("test/wav.scp", "call call.wav")
    files.write(
        "test/segments", "\n".join(f"{n} call {s} {e}" for n, (s, e) in enumerate(segments))
    )
    files.write("test/text", "\n".join(f"{n} yes" for n in range(len(segments))))
    if speakers:
        files.write("test/utt2spk", "\n".join(f"{n} {name}" for n, name in enumerate(speakers)))
    return [cut.channel for cut in files.split("test", **settings)]


@pytest.mark.parametrize("crosstalk", CROSSTALK)
@pytest.mark.parametrize("speakers", [["ana", "tom", "tom"], None])
@pytest.mark.parametrize("ana", [0, 1])
def test_a_speaker_keeps_one_channel_while_the_other_talks(files, crosstalk, speakers, ana):
    segments, leak = [(0.2, 3), (1.5, 2.3), (3.3, 5.8)], CROSSTALK[crosstalk]
    hers, his = talk(segments[:1], 0), talk(segments[1:], 1)
    channels = [hers + leak(his), his + leak(hers)]
    write(files.path("call.wav"), channels[ana], channels[1 - ana])
    assert channels_of(files, segments, speakers) == [ana, 1 - ana, 1 - ana]


@pytest.mark.parametrize("crosstalk", [0, 0.05])
def test_a_listener_who_only_overlaps_keeps_a_channel_unless_one_is_chosen(files, crosstalk):
    segments, speakers = [(0.5, 11), (2, 2.6), (7, 7.5)], ["ana", "tom", "tom"]
    hers, his = talk(segments[:1], 0), talk(segments[1:], 1)
    write(files.path("call.wav"), hers + crosstalk * his, his + crosstalk * hers)
    assert channels_of(files, segments, speakers) == [0, 1, 1]
    assert channels_of(files, segments, speakers, channel=0) == [0, 0, 0]


def test_two_steady_sounds_that_overlap_are_not_taken_for_one(files):
    left = 0.3 * np.sin(2000 * TIMES) * (abs(TIMES - 1.6) < 1.4)
    right = 0.3 * np.sin(3000 * TIMES) * ((abs(TIMES - 1.9) < 0.4) | (TIMES > 3.3))
    write(files.path("call.wav"), left, right)
    segments = [(0.2, 3), (1.5, 2.3), (3.3, 5.8)]
    assert channels_of(files, segments, ["ana", "tom", "tom"]) == [0, 1, 1]


def test_one_name_for_both_sides_cuts_nothing_from_a_silent_channel(files):
    write(files.path("call.wav"), talk(LEFT[:1], 0), talk(RIGHT, 1))
    assert channels_of(files, [LEFT[0], *RIGHT], ["speech"] * 3) == [0, 1, 1]
