"""Aligning from Python. ``tests/cli/test_align.py`` holds long recordings to their true times."""

import pytest
import soundfile
from lhotse import Recording, SupervisionSegment

import combo
from tests.system.samples import cuts_of, every_kind, sample


@pytest.fixture(scope="module")
def spoken(demo_run, demo_root):
    path = min((demo_root / "test").rglob("*.wav"))
    system = combo.load(demo_run / "systems" / "sat", "cpu")
    return system, path, path.with_suffix(".txt").read_text().split()


@every_kind
def test_every_kind_accounts_for_every_word(name, tmp_path, device):
    cuts = cuts_of(tmp_path)
    timings = sample(name, device).align(cuts)
    for cut in cuts:
        timing = timings[cut.id]
        texts = [word.text for word in [*timing.words, *timing.unaligned]]
        assert sorted(" ".join(texts).split()) == sorted(cut.supervisions[0].text.split())


def test_text_as_it_is_written_gets_the_times_of_the_recognised_words(spoken):
    system, path, words = spoken
    samples, rate = soundfile.read(path)
    timing = system.align_text(samples, " ".join(words).upper() + "!", sample_rate=rate)
    assert [word.text for word in timing.words] == words and not timing.unaligned
    assert (timing.phones[0].start, timing.phones[-1].end) == (
        timing.words[0].start,
        timing.words[-1].end,
    )
    recognised = system.transcribe(path).words
    assert timing.words[-1].start == pytest.approx(recognised[-1].start, abs=0.1)


def test_a_padded_cut_of_several_supervisions_is_aligned_whole_and_stays_as_it_is(spoken):
    system, path, words = spoken
    cut = Recording.from_file(path).to_cut()
    cut.supervisions = [
        SupervisionSegment("b", cut.id, 0.5, 0.2, text=" ".join(words[1:])),
        SupervisionSegment("a", cut.id, 0.0, 0.2, text=words[0].upper()),
    ]
    padded = cut.pad(cut.duration + 0.3, direction="left")
    plain, later = system.align([cut, padded]).values()
    assert [word.text for word in plain.words] == [word.text for word in later.words] == words
    assert later.words[-1].start == pytest.approx(plain.words[-1].start + 0.3, abs=0.05)
    assert cut.supervisions[1].text == words[0].upper()


def test_a_cut_needs_a_transcript(tmp_path):
    with pytest.raises(combo.ComboError, match="no transcript to align: sound-0"):
        sample("1/single").align(cuts_of(tmp_path, [None, "a", "a"]))
