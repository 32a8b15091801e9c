import numpy as np
import pytest

from combo.audio.samples import read_audio
from combo.common.errors import ComboError
from tests.audio.listed_cuts import cut_of, segments_of
from tests.media_files import write_media


@pytest.mark.parametrize(
    ("transform", "seconds", "hertz"),
    [("perturb_speed", 0.8, 1250), ("perturb_tempo", 0.8, 1000), ("perturb_volume", 1, 1000)],
)
@pytest.mark.parametrize(("name", "codec"), [("a.m4a", "aac"), ("a.wav", "pcm_s16le")])
def test_lhotse_perturbs_a_segment_of_any_container(
    files, pitch, name, codec, transform, seconds, hertz
):
    pitches = np.repeat([500, 1000, 2000], 16000)
    sound = 0.4 * np.sin(2 * np.pi * pitches * np.arange(48000) / 16000)
    (cut,) = segments_of(write_media(files.path(name), sound, codec), [(1, 2)])
    samples = read_audio(getattr(cut, transform)(1.25), 16000)
    assert (len(samples), pitch(samples)) == (seconds * 16000, pytest.approx(hertz, abs=3))
    assert samples[-400:].std() > 0.2


def test_a_perturbed_cut_names_the_file_that_has_gone(files):
    cut = cut_of(path := files.tone("a.wav")).perturb_speed(1.1)
    path.unlink()
    with pytest.raises(ComboError, match=r"^\S.*a\.wav: cannot be read \(No such file[^\n]*$"):
        read_audio(cut, 16000)
