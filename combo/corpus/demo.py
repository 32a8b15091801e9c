"""A small corpus of synthetic speech, made on the spot so that a first run needs no data.

It plays the part of Kaldi's ``yesno``. The eSpeak NG synthesiser reads sentences from a few
patterns, in several voices. Many of the words rhyme, and dev and test have voices of their own, so
the task is not trivial.
"""

import ctypes
import locale
import logging
import os
import random
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch

from combo.audio.resampling import torchaudio
from combo.common.errors import ComboError, require
from combo.common.files import atomic_folder, write_text
from combo.common.progress import track
from combo.corpus.download import creating
from combo.corpus.folder import SYNTHETIC_MARKER

log = logging.getLogger(__name__)

# These are constants of eSpeak NG's speak_lib.h.
_SYNCHRONOUS_OUTPUT = 2
_DO_NOT_EXIT = 0x8000
_RATE, _PITCH = 1, 3
_CHARACTER_POSITIONS = 1
_UTF8 = 1
_IPA_PARTED_BY_SPACES = 0x02 | ord(" ") << 8

_LANGUAGE = "en-us"
_STRESS_MARKS = str.maketrans("", "", "\u02c8\u02cc")
_Callback = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.POINTER(ctypes.c_int16), ctypes.c_int, ctypes.c_void_p
)

SAMPLE_RATE = 16000
SECONDS_PER_VOICE = {"train": 60, "dev": 40, "test": 40}
VOICES = {
    "train": "m1 m2 m3 m6 m7 f1 f2 f4 Annie Michael linda klatt2",
    "dev": "m4 f3 Denis",
    "test": "m5 f5 Andy",
}

# A token of a pattern that is a key here is a slot for any of these words.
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
    """Return ``root`` resolved, having written the demo there as a ``folder`` corpus if new."""
    root = root.resolve()
    if (root / SYNTHETIC_MARKER).exists():
        return root
    with creating(root):
        if (root / SYNTHETIC_MARKER).exists():  # another process made it while this one waited
            return root
        is_in_use = root.exists() and (any(root.iterdir()) or root == Path.cwd())
        require(
            not is_in_use,
            f"corpus=demo needs a new or empty folder of its own, and {root} is in use. "
            "To read a corpus that is there, set corpus=folder.",
        )
        with atomic_folder(root) as folder:
            log.info("Synthesising the demo corpus into %s", root)
            _write_corpus(folder, _Espeak())
    return root


class _Espeak:
    """The eSpeak NG speech synthesiser, through its C interface, speaking American English.

    The same calls on a new instance give the same samples.
    """

    def __init__(self) -> None:
        try:
            import espeakng_loader

            self._library = _load_fresh(espeakng_loader.get_library_path())
        except (ImportError, OSError) as error:
            raise ComboError(
                f"corpus=demo needs a speech synthesiser ({error}). Install it with: "
                "pip install espeakng-loader"
            ) from None
        data = espeakng_loader.get_data_path()
        users_locale = locale.setlocale(locale.LC_CTYPE)
        self.sample_rate: int = self._library.espeak_Initialize(
            _SYNCHRONOUS_OUTPUT, 0, os.fsencode(data), _DO_NOT_EXIT
        )
        locale.setlocale(locale.LC_CTYPE, users_locale)  # eSpeak sets its own
        require(self.sample_rate > 0, f"eSpeak NG cannot load its voices from {data}.")
        self._library.espeak_ng_SetRandSeed(ctypes.c_long(1))
        self._library.espeak_TextToPhonemes.restype = ctypes.c_char_p
        self._chunks: list[bytes] = []
        self._callback = _Callback(self._receive)  # kept here, so that it outlives the calls
        self._library.espeak_SetSynthCallback(self._callback)

    def speak(self, text: str, voice: str, words_per_minute: int, pitch: int) -> np.ndarray:
        """Return float32 samples. ``voice`` is a variant such as ``f2``, and 50 is mid pitch."""
        self._select(f"{_LANGUAGE}+{voice}")
        self._library.espeak_SetParameter(_RATE, words_per_minute, 0)
        self._library.espeak_SetParameter(_PITCH, pitch, 0)
        self._chunks.clear()
        data = text.encode()
        status = self._library.espeak_Synth(
            data, ctypes.c_size_t(len(data) + 1), 0, _CHARACTER_POSITIONS, 0, _UTF8, None, None
        )
        require(status == 0, f"eSpeak NG failed with status {status}.")
        return np.frombuffer(b"".join(self._chunks), np.int16).astype(np.float32) / 2**15

    def phones(self, word: str) -> list[str]:
        """Return the word's IPA phones, without stress."""
        self._select(_LANGUAGE)
        text = ctypes.c_char_p(word.encode())
        ipa = self._library.espeak_TextToPhonemes(ctypes.byref(text), _UTF8, _IPA_PARTED_BY_SPACES)
        return ipa.decode().translate(_STRESS_MARKS).split()

    def _select(self, voice: str) -> None:
        status = self._library.espeak_SetVoiceByName(voice.encode())
        require(status == 0, f"eSpeak NG cannot load the voice {voice}. Reinstall espeakng-loader.")

    def _receive(self, samples: Any, count: int, events: int | None) -> int:
        if samples:
            self._chunks.append(ctypes.string_at(samples, 2 * count))
        return 0  # go on speaking


def _load_fresh(library: str) -> ctypes.CDLL:
    """Load a copy of the library, since it has global state that nothing resets."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return ctypes.CDLL(shutil.copy(library, folder))


def _write_corpus(folder: Path, espeak: _Espeak) -> None:
    voices = [(split, voice) for split, names in VOICES.items() for voice in names.split()]
    for split, voice in track(voices, "Synthesising speech", len(voices)):
        _write_voice(folder / split / voice, espeak, SECONDS_PER_VOICE[split])
    vocabulary = {word for slot in " ".join(_PATTERNS).split() for word in _choices(slot)}
    lines = (f"{word} {' '.join(espeak.phones(word))}\n" for word in sorted(vocabulary))
    write_text(folder / "lexicon.txt", "".join(lines))
    write_text(folder / SYNTHETIC_MARKER, "This speech was synthesised with eSpeak NG.\n")


def _write_voice(folder: Path, espeak: _Espeak, seconds: float) -> None:
    """Write sentences in the voice that ``folder`` is named after, each beside its transcript."""
    voice = folder.name
    rng = random.Random(voice)
    resample = torchaudio().transforms.Resample(espeak.sample_rate, SAMPLE_RATE)
    pace, pitch = rng.randint(150, 200), rng.randint(35, 65)
    number = 0
    while seconds > 0:
        text = " ".join(rng.choice(_choices(slot)) for slot in rng.choice(_PATTERNS).split())
        speech = espeak.speak(
            text, voice, pace + rng.randint(-25, 25), pitch + rng.randint(-10, 10)
        )
        samples = _record(resample(torch.from_numpy(speech)).numpy(), rng)
        path = folder / f"{voice}-{number:03d}.wav"
        write_text(path.with_suffix(".txt"), f"{text}\n")
        soundfile.write(path, samples, SAMPLE_RATE)
        seconds -= len(samples) / SAMPLE_RATE
        number += 1


def _choices(slot: str) -> list[str]:
    return _WORDS.get(slot, slot).split()


def _record(speech: np.ndarray, rng: random.Random) -> np.ndarray:
    """Add what a microphone would: a pause at each end, a varying level and faint noise."""
    speech = speech * rng.uniform(0.3, 0.7) / np.abs(speech).max()
    noise_level = speech.std() * 10 ** (-rng.uniform(20, 30) / 20)
    before, after = (round(rng.uniform(0.15, 0.35) * SAMPLE_RATE) for _ in range(2))
    padded = np.pad(speech, (before, after))
    noise = np.random.default_rng(rng.getrandbits(32)).normal(0, noise_level, len(padded))
    return padded + noise
