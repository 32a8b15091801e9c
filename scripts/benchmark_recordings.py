"""What is lost by giving a recogniser whole recordings, and what it makes of music and noise.

    python scripts/benchmark_recordings.py whole CHECKPOINT CORPUS [--split dev]
    python scripts/benchmark_recordings.py short CHECKPOINT CORPUS [--split dev] [--every 4]
    python scripts/benchmark_recordings.py sounds CHECKPOINT CORPUS [--split dev]
    python scripts/benchmark_recordings.py memory CHECKPOINT AUDIO --hours 10 [--share 0.1]

``whole`` sets a split's whole recordings beside its cuts. If each cut is a file, those of a speaker
are joined. ``short`` gives each utterance as a file of its own, with and without finding its
speech. ``sounds`` compares detectors on synthetic sounds, alone and between utterances. ``memory``
transcribes a file of many hours, which has ``AUDIO`` for a share of the time and is else quiet.
"""

import argparse
import logging
import resource
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import soundfile
from benchmarks.sounds import RATE, SOUNDS, sound
from lhotse import MonoCut

import combo
from combo.audio import speech
from combo.audio.resampling import resample
from combo.audio.samples import read_audio, speaker_of
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from combo.corpus.transcripts import text_of
from combo.scoring.errors import score
from combo.scoring.hypotheses import Word
from combo.system.given_audio import read_given_audio
from combo.system.recogniser import Recogniser

TOLERANCE_SECONDS = 0.3  # A boundary is found if a phrase starts or ends so near to it.
SEED = 5000  # The detector's thresholds were chosen on sounds with seeds under this.
ALONE_SECONDS, BETWEEN_SECONDS = 20.0, 6.0


class Joined(NamedTuple):
    """A whole recording, and the utterances that a person cut from it."""

    whole: MonoCut
    cuts: list[MonoCut]
    starts: list[float]


def cuts_of(audio: Sequence[np.ndarray | str], rate: int | None = RATE) -> list[MonoCut]:
    return read_given_audio(audio, rate, None).whole_cuts()


def joined(cuts: Sequence[MonoCut]) -> list[Joined]:
    """Return the recordings that the cuts come from, or else one for each speaker."""
    are_segments = len({cut.recording_id for cut in cuts}) < len(cuts)
    groups = defaultdict(list)
    for cut in cuts:
        speaker = speaker_of(cut) if speaker_of(cut) != cut.id else None
        groups[cut.recording_id if are_segments else speaker].append(cut)
    if are_segments:
        wholes = cuts_of([own[0].recording.sources[0].source for own in groups.values()], None)
        starts = [[cut.start for cut in own] for own in groups.values()]
    else:
        parts = [[read_audio(cut, RATE) for cut in own] for own in groups.values()]
        wholes = cuts_of(list(map(np.concatenate, parts)))
        starts = [list(np.cumsum([0, *map(len, own[:-1])]) / RATE) for own in parts]
    return list(map(Joined, wholes, groups.values(), starts))


def word_error_rate(system: Recogniser, said: Sequence[str], heard: Sequence[str]) -> float:
    sides = ({str(n): text.split() for n, text in enumerate(texts)} for texts in (said, heard))
    return score(*sides, system.vocabulary.spelling).wer


def whole(system: Recogniser, cuts: list[MonoCut]) -> None:
    recordings = joined(cuts)
    said = [" ".join(map(text_of, recording.cuts)) for recording in recordings]
    system.transcribe(recordings[0].whole.truncate(duration=25.0))  # This loads the kernels.

    start = time.process_time()
    by_cut = system.transcribe_cuts(cuts)
    cut_seconds = time.process_time() - start
    heard = [" ".join(by_cut[cut.id].text for cut in recording.cuts) for recording in recordings]
    rate = word_error_rate(system, said, heard)
    print(f"Cut: {rate:.2f}% WER in {cut_seconds:.1f} CPU s, {len(cuts)} utterances", flush=True)

    start = time.process_time()
    hypotheses = system.transcribe([recording.whole for recording in recordings])
    seconds = time.process_time() - start
    rate = word_error_rate(system, said, [hypothesis.text for hypothesis in hypotheses])
    print(f"Whole: {rate:.2f}% WER in {seconds:.1f} CPU s ({seconds / cut_seconds:.2f} times)")
    is_found = []
    for recording, hypothesis in zip(recordings, hypotheses, strict=True):
        edges = np.ravel([(phrase.start, phrase.end) for phrase in hypothesis.phrases])
        is_found += [abs(edges - at).min() <= TOLERANCE_SECONDS for at in recording.starts[1:]]
    count = sum(len(hypothesis.phrases) for hypothesis in hypotheses)
    print(f"{count} phrases ({count / len(cuts):.2f} times), {np.mean(is_found):.1%} of boundaries")


def conditions(clips: Sequence[np.ndarray]) -> Iterator[tuple[str, list[np.ndarray], int]]:
    """Yield the name of each way to spoil some clips, with their samples and sample rate."""
    yield "clean", list(clips), RATE
    yield "40 dB quieter", [clip / 100 for clip in clips], RATE
    yield "8 kHz", [resample(clip, RATE, 8000, 16).clip(-1, 1) for clip in clips], 8000
    for decibels in (10, 5, 0):
        noisy = []
        for index, clip in enumerate(clips):
            kind, level = list(SOUNDS)[index % len(SOUNDS)], clip.std() * 10 ** (-decibels / 20)
            noisy.append((clip + sound(kind, len(clip) / RATE, SEED + index, level)).clip(-1, 1))
        yield f"sounds {decibels} dB below", noisy, RATE


def count_lost(pieces: Sequence[MonoCut], words: Sequence[Word]) -> int:
    """Return the number of words whose middles lie in none of the pieces."""
    middles = [(word.start + word.end) / 2 for word in words]
    return sum(not any(piece.start <= at < piece.end for piece in pieces) for at in middles)


def short(system: Recogniser, cuts: list[MonoCut]) -> None:
    timings, said = system.align(cuts), list(map(text_of, cuts))
    words = [timings[cut.id].words for cut in cuts]
    print(f"{len(cuts)} files, with {sum(map(len, words))} words")
    for name, clips, rate in conditions([read_audio(cut, RATE) for cut in cuts]):
        files = cuts_of(clips, rate)
        found = speech.speech_pieces(files)
        lost = sum(count_lost(cut.pieces, own) for cut, own in zip(found, words, strict=True))
        changed = sum(cut.pieces != [cut.whole] for cut in found)
        line = f"{name}: {lost} words left out, {changed} files cut"
        if name == "clean":
            for is_on in (True, False):
                heard = [h.text for h in system.transcribe_cuts(files, find_speech=is_on).values()]
                line += (
                    f", {word_error_rate(system, said, heard):.2f}% WER with find_speech={is_on}"
                )
        print(line, flush=True)


def sounds(system: Recogniser, cuts: list[MonoCut]) -> None:
    """Print the words that each detector lets through, and the real words that it loses."""
    random, kinds = np.random.default_rng(SEED), list(SOUNDS)
    alone = cuts_of([sound(kind, ALONE_SECONDS, SEED + n) for n, kind in enumerate(kinds)])
    chosen = [cuts[index] for index in random.permutation(len(cuts))[: 3 * len(kinds) + 1]]
    timings, parts, real, spans = system.align(chosen), [], [], []
    for index, cut in enumerate(chosen):
        start = sum(map(len, parts)) / RATE
        parts.append(read_audio(cut, RATE))
        real += [Word(w.text, start + w.start, start + w.end) for w in timings[cut.id].words]
        if index % 3 == 2:
            start += len(parts[-1]) / RATE
            spans.append((start, start + BETWEEN_SECONDS))
            parts.append(sound(kinds[index // 3], BETWEEN_SECONDS, 2 * SEED + index))
    (mixed,) = cuts_of([np.concatenate(parts)])

    def is_in_sound(word: Word) -> bool:
        return any(start < (word.start + word.end) / 2 < end for start, end in spans)

    def decode(**settings: bool) -> tuple[list[Word], Sequence[Word]]:
        *of_sounds, of_mixed = system.transcribe([*alone, mixed], **settings)
        return [word for hypothesis in of_sounds for word in hypothesis.words], of_mixed.words

    def show(name: str, of_sounds: Sequence[Word], of_mixed: Sequence[Word], lost: int) -> None:
        between = sum(map(is_in_sound, of_mixed))
        print(f"{name}: {len(of_sounds)} words alone, {between} between, {lost} lost", flush=True)

    def show_detector(name: str) -> None:
        show(name, *decode(), count_lost(speech.speech_pieces([mixed])[0].pieces, real))

    print(f"{len(kinds)} kinds of sound, and {len(real)} real words")
    show_detector("Silero with the penalty for held tones")
    with patch.multiple(
        speech, _HOLD_PENALTY=0.0, _SURE=0.0, _LEAST_EXCESS=0.0
    ):  # This is its usual threshold.
        show_detector("Silero alone")
    of_sounds, of_mixed = decode(find_speech=False)
    for least in (0.0, 0.5, 0.9):

        def kept(words: Sequence[Word], least: float = least) -> list[Word]:
            return [word for word in words if word.confidence >= least]

        lost = sum(word.confidence < least and not is_in_sound(word) for word in of_mixed)
        show(f"No detector, confidence from {least}", kept(of_sounds), kept(of_mixed), lost)


def memory(system: Recogniser, audio: str, hours: float, share: float) -> None:
    samples = read_audio(cuts_of([audio], None)[0], RATE)
    quiet = np.random.default_rng(SEED).normal(0, 1e-4, 60 * RATE)
    minutes = np.array_split(samples, len(samples) // len(quiet))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "long.wav")
        with soundfile.SoundFile(path, "w", RATE, 1) as file:
            spoken = 0
            while file.frames < hours * 3600 * RATE:
                is_due = spoken * len(quiet) <= share * file.frames
                file.write(minutes[spoken % len(minutes)] if is_due else quiet)
                spoken += is_due
        start = time.process_time()
        count = len(system.transcribe(path).words)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{hours:g} h: {count} words, {time.process_time() - start:.0f} CPU s, peak {peak:.0f} MiB"
    )


def main() -> None:
    tasks: dict[str, Callable[[Recogniser, list[MonoCut]], None]]
    tasks = {"whole": whole, "short": short, "sounds": sounds}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=[*tasks, "memory"])
    parser.add_argument("checkpoint")
    parser.add_argument("source", help="the folder of a corpus, or for memory an audio file")
    parser.add_argument("--corpus", default="folder", help="the kind of corpus, such as an4")
    parser.add_argument("--split", default="test")
    parser.add_argument("--every", type=int, default=1, help="one utterance in so many is used")
    parser.add_argument("--hours", type=float, default=10.0)
    parser.add_argument("--share", type=float, default=0.1)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    system = combo.load(options.checkpoint, "cpu")
    if options.task == "memory":
        memory(system, options.source, options.hours, options.share)
        return
    words, spelling = system.vocabulary.whole_words, system.vocabulary.spelling
    config = CorpusConfig(options.corpus, options.source)
    cuts = list(load_split(config, options.split, words, spelling=spelling))
    tasks[options.task](system, cuts[:: options.every])


if __name__ == "__main__":
    main()
