"""A small corpus of synthetic speech, made on the spot so that a first run needs no data.

Many of its words rhyme, and dev and test have voices of their own, so the task is not trivial.
"""

import logging
import random
from pathlib import Path

import numpy as np
import soundfile
import torch

from combo.common.audio_maths import torchaudio
from combo.common.errors import require
from combo.common.files import atomic_folder, write_text
from combo.common.progress import track
from combo.corpus.download import creating
from combo.corpus.espeak import Espeak
from combo.corpus.folder import SYNTHETIC_MARKER

log = logging.getLogger(__name__)

SAMPLE_RATE = 16000
SECONDS_PER_VOICE = {"train": 60, "dev": 40, "test": 40}
VOICES = {
    "train": "m1 m2 m3 m6 m7 f1 f2 f4 Annie Michael linda klatt2",
    "dev": "m4 f3 Denis",
    "test": "m5 f5 Andy",
}

_WORDS = {
    "name": "ben ken dan jan pam sam tim kim",
    "verb": "take make bring buy try find hide hold fold sell",
    "past": "took bought brought caught sold found lost tossed",
    "number": "two three four five six nine thirteen thirty fourteen forty fifteen fifty",
    "quality": "red green grey black blue new light white big old cold gold",
    "thing": "bat cat hat mat cap map pen pin pan fan van coat boat goat bell ball",
    "things": "bats cats caps maps pens pins pans fans coats boats",
    "where": "in on near by under behind",
    "place": "shed bed door floor wall hall shop ship",
    "when": "now today tonight again soon later",
}
_PATTERNS = (
    "please verb the quality thing when",
    "verb number things and number things",
    "name past the thing where the quality place",
    "did name verb my thing when",
    "the thing is where the place",
    "name and name past number quality things",
    "can you verb the thing where my place",
    "we past quality things where the place when",
    "is the quality thing quality or quality",
)


def ensure_demo(root: Path) -> Path:
    """Write the corpus into ``root`` as a ``folder`` corpus, unless it is there already."""
    root = root.resolve()
    if not (root / SYNTHETIC_MARKER).exists():
        with creating(root):
            if not (root / SYNTHETIC_MARKER).exists():  # another process may have held the lock
                require(
                    not root.exists() or not (any(root.iterdir()) or root == Path.cwd()),
                    f"corpus=demo needs a new or empty folder of its own, and {root} is in use. "
                    "To read a corpus that is there, set corpus=folder.",
                )
                with atomic_folder(root) as folder:
                    log.info("Synthesising the demo corpus into %s", root)
                    _write_corpus(folder, Espeak())
    return root


def _write_corpus(folder: Path, espeak: Espeak) -> None:
    voices = [(split, voice) for split, names in VOICES.items() for voice in names.split()]
    for split, voice in track(voices, "Synthesising speech", len(voices)):
        _write_voice(folder / split / voice, espeak, SECONDS_PER_VOICE[split])
    vocabulary = {word for slot in " ".join(_PATTERNS).split() for word in _choices(slot)}
    lines = (f"{word} {' '.join(espeak.phones(word))}\n" for word in sorted(vocabulary))
    write_text(folder / "lexicon.txt", "".join(lines))
    write_text(folder / SYNTHETIC_MARKER, "This speech was synthesised with eSpeak NG.\n")


def _write_voice(folder: Path, espeak: Espeak, seconds: float) -> None:
    """Write sentences in the voice that ``folder`` is named after, each beside its transcript."""
    voice = folder.name
    chance = random.Random(voice)
    resample = torchaudio().transforms.Resample(espeak.sample_rate, SAMPLE_RATE)
    pace, pitch = chance.randint(150, 200), chance.randint(35, 65)
    number = 0
    while seconds > 0:
        text = " ".join(chance.choice(_choices(slot)) for slot in chance.choice(_PATTERNS).split())
        speech = espeak.speak(
            text, voice, pace + chance.randint(-25, 25), pitch + chance.randint(-10, 10)
        )
        samples = _record(resample(torch.from_numpy(speech)).numpy(), chance)
        path = folder / f"{voice}-{number:03d}.wav"
        write_text(path.with_suffix(".txt"), f"{text}\n")
        soundfile.write(path, samples, SAMPLE_RATE)
        seconds -= len(samples) / SAMPLE_RATE
        number += 1


def _choices(slot: str) -> list[str]:
    return _WORDS.get(slot, slot).split()


def _record(speech: np.ndarray, chance: random.Random) -> np.ndarray:
    """Add what a microphone would: a pause at each end, a varying level and faint noise."""
    speech = speech * chance.uniform(0.3, 0.7) / np.abs(speech).max()
    noise_level = speech.std() * 10 ** (-chance.uniform(20, 30) / 20)
    before, after = (round(chance.uniform(0.15, 0.35) * SAMPLE_RATE) for _ in range(2))
    padded = np.pad(speech, (before, after))
    return padded + np.random.default_rng(chance.getrandbits(32)).normal(
        0, noise_level, len(padded)
    )
