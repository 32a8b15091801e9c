"""The eSpeak NG speech synthesiser, through its C interface."""

import ctypes
import locale
import os
import shutil
import tempfile
from typing import Any

import numpy as np

from combo.common.errors import ComboError, require

# Constants of eSpeak NG's speak_lib.h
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


def _load_fresh(library: str) -> ctypes.CDLL:
    """Load a copy of the library, since it has global state that nothing resets."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return ctypes.CDLL(shutil.copy(library, folder))


class Espeak:
    """Speaks American English. The same calls on a new instance give the same samples."""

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
        """``text`` as float32 samples. ``voice`` is a variant such as ``f2``; 50 is mid pitch."""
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
        """The word's IPA phones, without stress."""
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
