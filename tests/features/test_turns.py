import json
import logging
from collections import defaultdict
from itertools import groupby, pairwise, product

import numpy as np
import pympi
import pytest
import soundfile
from praatio import textgrid

from combo import ComboError
from combo.audio.pieces import piece_of
from combo.audio.resampling import resample
from combo.audio.samples import speaker_of
from combo.features import diarisation, turns
from combo.features.speakers import with_speaker_clusters
from combo.features.turns import speaker_name, split_into_turns
from combo.system.given_audio import read_given_audio
from tests.test_docs import run_page

RATE = 16000


@pytest.fixture(scope="module")
def voices(demo_root):
    """Return a minute of three voices, equally loud and with no pause between the sentences."""

    def speech_of(name):
        clips = [soundfile.read(path)[0] for path in sorted(demo_root.glob(f"train/{name}/*.wav"))]
        loud = [np.flatnonzero(np.abs(clip) > 0.1 * np.abs(clip).max()) for clip in clips]
        samples = np.concatenate([c[at[0] : at[-1]] for c, at in zip(clips, loud, strict=True)])
        return (0.05 * samples / samples.std()).astype(np.float32)

    return [speech_of(name) for name in ("m1", "f2", "klatt2")]


def recording(samples, rate=RATE, piece_seconds=7.0):
    """Return a cut, and pieces of it whose edges have nothing to do with its turns."""
    (whole,) = read_given_audio(samples, rate, None).whole_cuts()
    edges = [*np.arange(0, whole.duration - 1, piece_seconds).tolist(), whole.duration]
    return whole, [piece_of(whole, *span) for span in pairwise(edges)]


def dialogue(voices, order, lengths=(4.0, 1.0, 2.5, 5.0, 1.5)):
    """Return the samples of turns in this order, and the speaker of each sample."""
    parts, truth, used = [], [], [0] * len(voices)
    for index, speaker in enumerate(order):
        count = int(RATE * lengths[index % len(lengths)])
        parts.append(voices[speaker].take(used[speaker] + np.arange(count), mode="wrap"))
        truth.append(np.full(count, speaker))
        used[speaker] += count
    return np.concatenate(parts), np.concatenate(truth)


def wrong_share(found, truth, whole):
    """Return the share of samples with the wrong name, as speakers are numbered by first turn."""
    numbers = np.full(len(truth), -1)
    for turn in found:
        first, end = (round((time - whole.start) * RATE) for time in (turn.start, turn.end))
        numbers[first:end] = int(speaker_name(turn).removeprefix("speaker ")) - 1
    return np.mean(numbers != truth)


@pytest.mark.parametrize(("count", "rate"), [(2, 16000), (3, 16000), (3, 8000), (2, 44100)])
def test_turns_with_no_pause_between_them_are_found(voices, count, rate):
    samples, truth = dialogue(voices, list(range(count)) * 12)
    whole, pieces = recording(resample(samples, RATE, rate, zero_crossings=6), rate)
    found = split_into_turns(whole, pieces)
    assert len(set(map(speaker_of, found))) == count
    assert wrong_share(found, truth, whole) < 0.05
    assert all(abs(one.end - other.start) < 1e-4 for one, other in pairwise(found))
    assert len({turn.id for turn in found}) == len(found)


def test_one_speaker_stays_one_and_keeps_their_pieces(voices):
    for samples in voices:
        whole, pieces = recording(samples)
        found = split_into_turns(whole, pieces)
        assert [(turn.id, turn.duration) for turn in found] == [(p.id, p.duration) for p in pieces]
        assert set(map(speaker_name, found)) == {"speaker 1"}


@pytest.mark.parametrize("speakers", [None, 3])
def test_speakers_keep_their_names_from_block_to_block(voices, monkeypatch, speakers):
    monkeypatch.setattr(turns, "_BLOCK_SECONDS", 30.0)
    # The first block has one speaker alone, and the third speaker comes late.
    samples, truth = dialogue(voices, [0] * 13 + [1, 0] * 7 + [2, 1] * 5 + [0, 2] * 3)
    whole, pieces = recording(samples)
    found = split_into_turns(whole, pieces, speakers)
    assert wrong_share(found, truth, whole) < 0.05
    assert [turn.id for turn in found[:4]] == [piece.id for piece in pieces[:4]]


def test_times_count_from_a_cut_that_starts_within_its_recording(voices):
    samples, truth = dialogue(voices, [0, 1] * 10)
    file, _ = recording(np.concatenate([voices[2][: 5 * RATE], samples]))
    whole = file.truncate(offset=5.0, preserve_id=True)
    pieces = [piece_of(whole, 0.0, 20.0), piece_of(whole, 20.0, whole.duration)]
    assert wrong_share(split_into_turns(whole, pieces), truth, whole) < 0.05


@pytest.mark.parametrize("speakers", [1, 2, 5])
def test_a_number_that_is_given_is_kept(voices, speakers):
    whole, pieces = recording(dialogue(voices, [0, 1, 2] * 7)[0])
    names = set(map(speaker_name, split_into_turns(whole, pieces, speakers)))
    assert names == {f"speaker {number + 1}" for number in range(speakers)}


def test_too_many_speakers_are_reported_or_refused(voices, caplog):
    whole, pieces = recording(voices[0][: 2 * RATE])
    with caplog.at_level(logging.WARNING):
        split_into_turns(whole, pieces, 10)
    assert "of the 10 speakers" in caplog.text
    with pytest.raises(ComboError, match="at most 100"):
        split_into_turns(whole, pieces, 101)


def test_a_named_speaker_is_trusted_and_found_ones_belong_to_their_recording(voices):
    whole, pieces = recording(dialogue(voices, [0, 1] * 5)[0])
    (named,) = with_speaker_clusters([whole], {whole.id: "Rosa"})
    of_rosa = [piece_of(named, 0.0, named.duration)]
    assert list(map(speaker_name, split_into_turns(named, of_rosa, 2))) == ["Rosa"]
    (twin,) = with_speaker_clusters([whole.with_id("twin")], {"twin": "twin"})
    theirs = split_into_turns(twin, [piece_of(twin, 0.0, twin.duration)])
    assert not set(map(speaker_of, theirs)) & set(map(speaker_of, split_into_turns(whole, pieces)))


@pytest.mark.parametrize("speakers", [None, 2])
def test_scraps_silence_and_tones_get_a_speaker(voices, speakers):
    tone = 0.5 * np.sin(np.arange(10 * RATE, dtype=np.float32) * np.pi / 8)
    for samples in (np.zeros(10 * RATE, np.float32), tone, voices[0][: 10 * RATE]):
        whole, _ = recording(samples)
        for edges in ([], [0, 0.01], [0, 0.04], [0, 0.01, 9.99, 10]):
            pieces = [piece_of(whole, *span) for span in pairwise(edges)]
            found = split_into_turns(whole, pieces, speakers)
            assert sum(turn.duration for turn in found) == pytest.approx(max(edges, default=0))
            assert set(map(speaker_name, found)) <= {"speaker 1", "speaker 2"}


def test_the_search_finds_the_best_of_all_paths(random):
    def total(path):
        changes = np.diff(path) != 0
        return scores[np.arange(7), path].sum() - penalties[1:][changes].sum()

    for _ in range(3):
        scores, penalties = random.normal(size=(7, 3)).astype(np.float32), random.random(7)
        best = max(map(total, product(range(3), repeat=7)))
        assert total(diarisation._viterbi(scores, penalties)) == pytest.approx(best)


def test_scores_are_those_of_a_gaussian(random):
    from scipy.stats import multivariate_normal

    size = diarisation.CEPSTRA - 1
    groups = [random.normal(mean, 1 + mean, (50_000, size)) for mean in (0.0, 0.3)]
    frames = np.insert(np.concatenate(groups), size, 1, axis=1)
    moments = diarisation._moments(frames, np.repeat([0, 1], 50_000), 2)
    scores = diarisation._log_likelihoods(frames[:20], moments, moments.sum(0))
    first, second = (
        multivariate_normal(group.mean(0), np.cov(group.T)).logpdf(frames[:20, :-1])
        for group in groups
    )
    assert scores[:, 0] - scores[:, 1] == pytest.approx(first - second, abs=0.05)


@pytest.fixture(scope="module")
def interview(demo_root, tmp_path_factory):
    """Return a file in which two people take eight turns of two sentences, and the turns' ends."""
    files = [sorted(demo_root.glob(f"train/{name}/*.wav")) for name in ("m1", "f2")]
    said = [
        np.concatenate([soundfile.read(file)[0] for file in own[first : first + 2]])
        for first in range(0, 8, 2)
        for own in files
    ]
    path = tmp_path_factory.mktemp("turns") / "interview.wav"
    soundfile.write(path, np.concatenate(said), RATE)
    return path, np.cumsum([len(samples) / RATE for samples in said])


def check_tiers(tiers, ends):
    """Check that each speaker's phrases, as pairs of times, lie in their turns and no others."""
    for number in (0, 1):
        inner_times = np.array(tiers[f"speaker {number + 1}"]) + np.array([0.2, -0.2])
        assert set(np.searchsorted(ends, inner_times).flat) == set(range(number, 8, 2))


@pytest.mark.parametrize("form", ["eaf", "textgrid", "json"])
def test_the_command_gives_each_speaker_a_tier(combo_command, demo_run, interview, tmp_path, form):
    settings = [
        f"checkpoint={demo_run / 'systems' / 'sat'}",
        f"audio={interview[0]}",
        f"format={form}",
    ]
    tiers = defaultdict(list)
    if form == "json":
        for phrase in json.loads(combo_command("transcribe", *settings).stdout)["interview"][
            "phrases"
        ]:
            tiers[phrase["speaker"]].append((phrase["start"], phrase["end"]))
    elif form == "eaf":
        combo_command("transcribe", *settings, f"out={tmp_path}", "speakers=2")
        draft = pympi.Elan.Eaf(str(tmp_path / "interview.eaf"))
        for name in ("speaker 1", "speaker 2"):
            tiers[name] = [
                np.divide(row[:2], 1000) for row in draft.get_annotation_data_for_tier(name)
            ]
    else:
        combo_command("transcribe", *settings, f"out={tmp_path}")
        for tier in textgrid.openTextgrid(tmp_path / "interview.TextGrid", False).tiers:
            tiers[tier.name] = [entry[:2] for entry in tier.entries]
    check_tiers(tiers, interview[1])


def test_the_page_prints_each_speakers_phrases(demo_run, interview, capsys):
    run_page("speakers.md", {"checkpoint": demo_run / "systems" / "sat", "path": interview[0]})
    names = [line.partition(":")[0] for line in capsys.readouterr().out.splitlines()]
    assert [name for name, _ in groupby(names)] == ["speaker 1", "speaker 2"] * 4
