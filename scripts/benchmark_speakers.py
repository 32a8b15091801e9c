"""How well the speakers' turns of whole recordings are found, and what that does to the words.

    python scripts/benchmark_speakers.py dialogues CHECKPOINT CORPUS [--wer] [--peers NAME...]
    python scripts/benchmark_speakers.py readers CORPUS
    python scripts/benchmark_speakers.py recordings FILE...

``dialogues`` interleaves two to four speakers of a corpus, whose words the checkpoint aligns.
``readers`` joins each speaker's utterances into one recording, or all of them if none is named.
The peers are senko and resemblyzer, which must be installed. The second only embeds speech, so its
embeddings are clustered here into the true number of speakers.
"""

import argparse
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from lhotse import MonoCut
from scipy.optimize import linear_sum_assignment

import combo
from combo.audio.pieces import piece_of
from combo.audio.samples import read_audio, speaker_of
from combo.features.speakers import with_speaker_clusters
from combo.features.turns import speaker_name
from combo.scoring.errors import score
from combo.system.given_audio import read_given_audio
from combo.system.recordings import divide

RATE = 16000
LEVEL = 0.05  # the root mean square of the words of every utterance
STEP_SECONDS = 0.01  # at which speakers are scored
TURN_SECONDS = {"varied turns": (0.5, 15.0), "short turns": (0.5, 4.0)}  # drawn log-uniformly

Span = tuple[float, float, str]  # a start, an end and a speaker


class Word(NamedTuple):
    """A word's samples with half of the pause on either side, and its own times within them."""

    text: str
    samples: np.ndarray
    start: float
    end: float


class Dialogue(NamedTuple):
    """A recording, with its text and the true speaker of each turn and each word."""

    cut: MonoCut
    text: list[str]
    turns: list[Span]
    words: list[Span]

    @property
    def speakers(self) -> int:
        return len({speaker for _, _, speaker in self.turns})


def cut_of(audio: np.ndarray | str) -> MonoCut:
    rate = RATE if isinstance(audio, np.ndarray) else None
    return read_given_audio(audio, rate, None).whole_cuts()[0]


def words_by_speaker(system: combo.System, cuts: Sequence[MonoCut]) -> dict[str, list[Word]]:
    """Return each speaker's words in order, with all utterances equally loud."""
    timings, words = system.align(cuts), defaultdict(list)
    for cut in cuts:
        samples, timed = read_audio(cut, RATE), timings[cut.id].words
        spoken = [samples[round(word.start * RATE) : round(word.end * RATE)] for word in timed]
        samples *= LEVEL / np.concatenate(spoken).std()
        edges = [0, *((a.end + b.start) / 2 for a, b in pairwise(timed)), cut.duration]
        for word, (start, end) in zip(timed, pairwise(edges), strict=True):
            own = samples[round(start * RATE) : round(end * RATE)].clip(-1, 1)
            words[speaker_of(cut)].append(
                Word(word.text, own, word.start - start, word.end - start)
            )
    return words


def make_dialogue(
    voices: dict[str, list[Word]], count: int, kind: str, seconds: float, seed: int
) -> Dialogue:
    """Let some speakers take turns. A turn ends after any word, so most have no pause after."""
    random = np.random.default_rng(seed)
    chosen = random.choice(sorted(voices), count, replace=False).tolist()
    places = {speaker: int(random.integers(len(voices[speaker]))) for speaker in chosen}
    said: list[Word] = []
    turns: list[Span] = []
    words: list[Span] = []
    now, speaker = 0.0, ""
    while now < seconds:
        speaker = str(random.choice([other for other in chosen if other != speaker]))
        start, length = now, np.exp(random.uniform(*np.log(TURN_SECONDS[kind])))
        while now < start + length:
            word = voices[speaker][places[speaker] % len(voices[speaker])]
            places[speaker] += 1
            said.append(word)
            words.append((now + word.start, now + word.end, speaker))
            now += len(word.samples) / RATE
        turns.append((start, now, speaker))
    cut = cut_of(np.concatenate([word.samples for word in said]))
    return Dialogue(cut, [word.text for word in said], turns, words)


def turns_of(cut: MonoCut, speakers: int | None = None) -> list[Span]:
    """Return the speech and the speakers that transcribing a recording would find."""
    (divided,) = divide([cut], speakers)
    return [(piece.start, piece.end, str(speaker_name(piece))) for piece in divided.pieces]


def wrong_share(truth: Sequence[Span], found: Sequence[Span]) -> float:
    """Return the percentage of the true speech that does not go to its speaker's best match.

    Speech that was given to nobody counts as wrong.
    """

    def by_step(spans: Sequence[Span]) -> np.ndarray:
        numbers, steps = {}, np.zeros(round(truth[-1][1] / STEP_SECONDS), int)
        for start, end, speaker in spans:
            number = numbers.setdefault(speaker, len(numbers) + 1)
            steps[round(start / STEP_SECONDS) : round(end / STEP_SECONDS)] = number
        return steps

    true_steps, found_steps = by_step(truth), by_step(found)
    shared = np.zeros((true_steps.max() + 1, found_steps.max() + 1))
    np.add.at(shared, (true_steps, found_steps), 1)
    matched = shared[1:, 1:][linear_sum_assignment(shared[1:, 1:], maximize=True)]
    return 100 * (1 - matched.sum() / shared[1:].sum())


def with_senko() -> Callable[[Dialogue], list[Span]]:
    import senko

    diariser = senko.Diarizer(device="cpu", vad="silero", warmup=False)

    def find(dialogue: Dialogue) -> list[Span]:
        segments = diariser.diarize_samples(read_audio(dialogue.cut, RATE))["raw_segments"]
        return [(segment["start"], segment["end"], segment["speaker"]) for segment in segments]

    return find


def with_resemblyzer() -> Callable[[Dialogue], list[Span]]:
    from resemblyzer import VoiceEncoder
    from sklearn.cluster import KMeans

    encoder = VoiceEncoder("cpu", verbose=False)

    def find(dialogue: Dialogue) -> list[Span]:
        samples = read_audio(dialogue.cut, RATE)
        _, embeddings, windows = encoder.embed_utterance(samples, return_partials=True, rate=2)
        labels = KMeans(dialogue.speakers, n_init=5, random_state=0).fit_predict(embeddings)
        centres = [(window.start + window.stop) / 2 / RATE for window in windows]
        edges = [0, *((a + b) / 2 for a, b in pairwise(centres)), dialogue.cut.duration]
        return [(*span, str(label)) for span, label in zip(pairwise(edges), labels, strict=True)]

    return find


PEERS = {"senko": with_senko, "resemblyzer": with_resemblyzer}


def compare_finders(dialogues: Sequence[Dialogue], finders: dict[str, Callable]) -> None:
    """Print each finder's share of wrong speech, how often its count is right, and its time."""
    seconds = sum(dialogue.cut.duration for dialogue in dialogues)
    for name, find in finders.items():
        start = time.process_time()
        pairs = [(dialogue, find(dialogue)) for dialogue in dialogues]
        cost = (time.process_time() - start) / seconds * 3600
        wrong = [wrong_share(dialogue.words, spans) for dialogue, spans in pairs]
        right = sum(len({span[2] for span in spans}) == truth.speakers for truth, spans in pairs)
        print(
            f"  {name}: {np.mean(wrong):.1f}% wrong, at worst {max(wrong):.1f}%; the right number "
            f"in {right} of {len(dialogues)}; {cost:.1f} CPU s an hour"
        )


def compare_words(system: combo.System, dialogues: Sequence[Dialogue]) -> None:
    """Print the WER of the true turns with their labels, and that of the whole recordings."""

    def labelled(dialogue: Dialogue) -> str:
        cuts = [piece_of(dialogue.cut, start, end, "") for start, end, _ in dialogue.turns]
        labels = {cut.id: turn[2] for cut, turn in zip(cuts, dialogue.turns, strict=True)}
        hypotheses = system.transcribe_cuts(with_speaker_clusters(cuts, labels))
        return " ".join(hypotheses[cut.id].text for cut in cuts)

    def whole(dialogue: Dialogue) -> str:
        return system.transcribe(dialogue.cut).text

    references = {str(index): dialogue.text for index, dialogue in enumerate(dialogues)}
    for name, transcribe in {"true turns and labels": labelled, "whole": whole}.items():
        start = time.process_time()
        words = {key: transcribe(dialogues[int(key)]).split() for key in references}
        wer, cost = score(references, words).wer, time.process_time() - start
        print(f"  {name}: {wer:.2f}% WER, in {cost:.0f} CPU s")


def measure_dialogues(settings: argparse.Namespace) -> None:
    system = combo.load(settings.checkpoint, "cpu")
    voices = words_by_speaker(system, split_of(settings))
    finders = {
        "combo": lambda dialogue: turns_of(dialogue.cut),
        "combo, number given": lambda dialogue: turns_of(dialogue.cut, dialogue.speakers),
    }
    peers = {name: PEERS[name]() for name in settings.peers}
    for number, kind in enumerate(TURN_SECONDS):
        dialogues = [
            make_dialogue(voices, 2 + index % 3, kind, settings.seconds, 1000 * number + index)
            for index in range(settings.count)
        ]
        for find in (finders | peers).values():  # Compiling is not timed.
            find(make_dialogue(voices, 2, kind, 21.0, 0))
        print(f"{len(dialogues)} dialogues of {kind}")
        compare_finders(dialogues, finders)
        if peers:
            print(f"The first {settings.compared} of them")
            compare_finders(dialogues[: settings.compared], finders | peers)
        if settings.wer:
            print(f"The words of the first {settings.compared}")
            compare_words(system, dialogues[: settings.compared])


def split_of(settings: argparse.Namespace) -> list[MonoCut]:
    cuts = getattr(combo.load_corpus(settings.corpus), settings.split)
    return sorted(cuts, key=lambda cut: cut.id)


def readers(settings: argparse.Namespace) -> Iterator[tuple[str, MonoCut]]:
    """Yield each speaker's name and their utterances as one recording."""
    by_speaker = defaultdict(list)
    for cut in split_of(settings):
        by_speaker["all" if speaker_of(cut) == cut.id else speaker_of(cut)].append(cut)
    for name, cuts in by_speaker.items():
        yield name, cut_of(np.concatenate([read_audio(cut, RATE) for cut in cuts]))


def count_speakers(name: str, cut: MonoCut) -> None:
    """Print the seconds of each speaker who is found in a recording."""
    seconds: Counter[str] = Counter()
    for start, end, speaker in turns_of(cut):
        seconds[speaker] += end - start
    listed = ", ".join(f"{amount:.0f}" for _, amount in seconds.most_common())
    print(f"{name}: {len(seconds)} found, who speak for {listed} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tasks = parser.add_subparsers(dest="task", required=True)
    of_dialogues, of_readers = tasks.add_parser("dialogues"), tasks.add_parser("readers")
    tasks.add_parser("recordings").add_argument("files", nargs="+")
    of_dialogues.add_argument("checkpoint")
    for task in (of_dialogues, of_readers):
        task.add_argument("corpus")
        task.add_argument("--split", default="test", choices=["train", "dev", "test"])
    of_dialogues.add_argument("--count", type=int, default=15, help="dialogues of each kind")
    of_dialogues.add_argument("--compared", type=int, default=3, help="for --wer and --peers")
    of_dialogues.add_argument("--seconds", type=float, default=180.0, help="of a dialogue")
    of_dialogues.add_argument("--wer", action="store_true")
    of_dialogues.add_argument("--peers", nargs="+", default=[], choices=PEERS)
    settings = parser.parse_args()
    logging.disable(logging.WARNING)
    if settings.task == "dialogues":
        measure_dialogues(settings)
    elif settings.task == "readers":
        for name, cut in readers(settings):
            count_speakers(name, cut)
    else:
        for path in settings.files:
            count_speakers(path, cut_of(path))


if __name__ == "__main__":
    main()
