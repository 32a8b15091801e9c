"""Audio in which nothing happens: digital silence, hum, or a steady hiss.

Normalising such audio moves it to the mean of speech, so a recogniser would find a word in it.
"""

import numpy as np
from lhotse.cut import Cut

from combo.corpus.audio import read_audio

_STEADY_BLOCK_SECONDS = 0.1
_LEAST_BLOCKS = 10  # anything shorter may be one vowel
_STEADY_RANGE = 2.0  # of the blocks' energies: 3 dB. Speech spans more, even under as loud a noise
_SILENT_ENERGY = (2 / 32768) ** 2  # the last bit of 16
_GLANCE_SECONDS = 2.0  # which settle it for nearly all speech


def is_steady(cut: Cut) -> bool:
    """Whether the level of ``cut`` never changes as that of speech does."""
    if cut.duration > _GLANCE_SECONDS and not is_steady(cut.truncate(duration=_GLANCE_SECONDS)):
        return False
    changes = np.diff(read_audio(cut, cut.sampling_rate))  # which weigh rumble and hum down
    count = round(len(changes) / cut.sampling_rate / _STEADY_BLOCK_SECONDS)
    if not count:
        return not changes.any()
    energies = [np.square(block).mean() for block in np.array_split(changes, count)]
    is_level = count >= _LEAST_BLOCKS and max(energies) < _STEADY_RANGE * min(energies)
    return bool(is_level or max(energies) < _SILENT_ENERGY)
