"""Audio of the corpus is found among untranscribed recordings, in whatever form it is there."""

import numpy as np
import pytest
import soundfile

from combo import ComboError
from combo.audio.resampling import resample
from combo.config.corpus import CorpusConfig
from combo.corpus.bare_audio import cuts_from_audio
from combo.corpus.check import inspect_corpus
from combo.corpus.fingerprints import Fingerprint, FingerprintIndex
from combo.corpus.untranscribed import find_stretches, read_untranscribed
from tests.small_corpus import copy_some


def clips(folder, count):
    return [
        soundfile.read(path, dtype="float32")[0] for path in sorted(folder.glob("*.wav"))[:count]
    ]


@pytest.fixture(scope="module")
def dev(demo_root):
    return sorted(cuts_from_audio(demo_root / "dev" / "f3"), key=lambda cut: cut.id)[:4]


@pytest.mark.parametrize(("suffix", "rate"), [("wav", 16000), ("ogg", 44100), ("mp3", 8000)])
def test_a_quieter_copy_in_another_encoding_is_found_where_it_lies(
    demo_root, dev, tmp_path, suffix, rate
):
    *known, other = clips(demo_root / "dev" / "f3", 6)  # One voice says them all.
    samples = 0.3 * np.concatenate([other, known[2], other])
    path = tmp_path / f"long.{suffix}"
    soundfile.write(path, resample(samples, 16000, rate, 16), rate)
    (recording,) = cuts_from_audio(path)
    (match,) = FingerprintIndex(dev).find(Fingerprint.of(recording))
    assert match.known == 2
    assert match.start == pytest.approx(len(other) / 16000, abs=0.05)
    assert match.end == pytest.approx(match.start + dev[2].duration, abs=0.05)


def test_an_excerpt_of_a_long_cut_is_found_and_silence_is_not(demo_root, tmp_path):
    speech, silence = np.concatenate(clips(demo_root / "test" / "m5", 8)), np.zeros(64000)
    soundfile.write(tmp_path / "known.wav", np.concatenate([silence, speech]), 16000)
    soundfile.write(tmp_path / "excerpt.wav", speech[100_123:124_000], 16000)
    soundfile.write(tmp_path / "silence.wav", silence, 16000)
    cuts = {cut.id: cut for cut in cuts_from_audio(tmp_path)}
    index = FingerprintIndex([cuts["known"]])
    assert index.find(Fingerprint.of(cuts["excerpt"])) == [pytest.approx((0, 1.49, 0), abs=0.02)]
    assert not index.find(Fingerprint.of(cuts["silence"]))


def test_only_the_pieces_that_touch_the_corpus_s_audio_are_marked(demo_root, dev, tmp_path):
    before, after = (np.concatenate(clips(demo_root / "train" / name, 8)) for name in ("m1", "f1"))
    (copy,) = clips(demo_root / "dev" / "f3", 1)
    soundfile.write(tmp_path / "long.flac", np.concatenate([before, copy, after]), 16000)
    recordings = read_untranscribed(CorpusConfig(untranscribed=str(tmp_path)))
    (stretches,) = find_stretches(recordings, {"test": dev[1:], "dev": dev[:1]})
    first, last = len(before) / 16000, (len(before) + len(copy)) / 16000
    for start, end, copy_of in stretches:
        assert copy_of == ("dev" if min(end, last) - max(start, first) > 0.02 else None)
    assert {stretch.copy_of for stretch in stretches} == {"dev", None}


def test_a_folder_with_no_audio_that_can_be_read_is_refused(tmp_path):
    with pytest.raises(ComboError, match=r"corpus.untranscribed=.*does not exist"):
        read_untranscribed(CorpusConfig(untranscribed=str(tmp_path / "missing")))
    (tmp_path / "broken.wav").write_text("no audio")
    with pytest.raises(ComboError, match=r"broken\.wav"):
        read_untranscribed(CorpusConfig(untranscribed=str(tmp_path)))


def test_a_check_finds_no_fault_in_untranscribed_recordings_and_names_the_key(demo_root, tmp_path):
    copy_some(demo_root, tmp_path)
    text = next((tmp_path / "train").glob("*/*.txt"))
    text.unlink()
    config = CorpusConfig("folder", str(tmp_path), untranscribed=str(text.parent))
    inspection = inspect_corpus(config)
    assert not inspection.refused and not inspection.lost
    (items,) = (
        items for heading, items in inspection.findings if "corpus.untranscribed" in heading
    )
    assert items == [str(text.with_suffix(".wav"))]
    assert len(inspection.untranscribed) == 16
