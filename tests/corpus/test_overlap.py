"""What dev and test share with training, and the splits that combo makes so that they do not."""

import shutil

import numpy as np
import pytest
import soundfile

from combo.audio.resampling import resample
from combo.audio.samples import speaker_of
from combo.cli import check
from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig
from combo.config.verbs import CheckConfig
from combo.corpus.transcripts import text_of

PROMPTS = [f"Now read the {a}{b} aloud." for a in "ptkbdgmn" for b in "aeiou"]


def texts(cuts):
    return {text_of(cut).lower() for cut in cuts}


def read_prompts(files, prompts, speakers=10, in_folders=True):
    for speaker in range(speakers):
        for number, prompt in enumerate(prompts(speaker)):
            stem = f"s{speaker}/s{speaker}-{number}" if in_folders else f"s{speaker}-{number}"
            files.spoken(stem, prompt.upper() if speaker % 2 else prompt, seconds=1, rate=4000)


@pytest.mark.parametrize("in_folders", [True, False])
def test_where_all_read_the_same_prompts_each_split_has_its_own(files, in_folders):
    read_prompts(files, lambda _: PROMPTS, in_folders=in_folders)
    corpus = files.corpus()
    splits = [corpus.train, corpus.dev, corpus.test]
    assert sum(len(texts(cuts)) for cuts in splits) == len(set().union(*map(texts, splits))) == 40
    assert len(corpus.train) > 200 and min(len(texts(cuts)) for cuts in splits) >= 4
    assert not {word for text in texts(corpus.dev) for word in text.split()} <= {
        word.lower() for word in corpus.lexicon
    }
    for overlap in corpus.overlaps.values():
        assert (overlap.sentences, overlap.speakers) == (0, 0 if in_folders else None)
    for name in ("train", "dev", "test"):
        assert [cut.id for cut in files.split(name)] == [cut.id for cut in getattr(corpus, name)]


def test_training_gives_up_nothing_if_the_held_out_speakers_have_sentences_of_their_own(files):
    read_prompts(
        files, lambda s: [*PROMPTS[:3], *(f"{text} {'x' * (s + 1)}" for text in PROMPTS[:7])]
    )
    corpus = files.corpus()
    assert [len(cuts) for cuts in (corpus.train, corpus.dev, corpus.test)] == [80, 7, 7]
    assert not texts(corpus.train) & texts(corpus.test)


def test_a_few_phrases_are_held_out_by_speaker_alone_and_counted(files):
    read_prompts(files, lambda _: ["zero", "one", "two", "three", "four"])
    corpus = files.corpus()
    assert (corpus.few_phrases, len(corpus.train), len(corpus.test)) == (5, 40, 5)
    assert not set(map(speaker_of, corpus.train)) & set(map(speaker_of, corpus.test))


@pytest.fixture
def speech(files, demo_root):
    """The demo's speech, of which test has twelve utterances."""
    for name, speaker in [("train", "m1"), ("train", "f1"), ("dev", "m4"), ("test", "m5")]:
        for path in sorted((demo_root / name / speaker).iterdir())[:24]:
            shutil.copy(path, files.path(f"{name}/{speaker}/{path.name}"))
    return files


def as_it_is(source, target):
    shutil.copy(source, target.with_suffix(".wav"))


def converted(source, target):
    """Quieter, at another rate, in a lossy format, and with more silence before it."""
    samples, rate = soundfile.read(source, dtype="float32")
    samples = resample(np.pad(samples, (rate // 5, 0)) / 2, rate, 22050, 16)
    soundfile.write(target.with_suffix(".ogg"), samples, 22050)


def as_flac(source, target):
    soundfile.write(target.with_suffix(".flac"), *soundfile.read(source, dtype="int16"))


@pytest.mark.parametrize(
    ("copy", "keeps_text"),
    [(as_it_is, True), (as_it_is, False), (as_flac, False), (converted, True)],
)
def test_training_audio_in_test_is_a_fault_and_is_not_trained_on(speech, capsys, copy, keeps_text):
    before = speech.corpus()
    assert not any(overlap.audio or overlap.audio_left_out for overlap in before.overlaps.values())
    check.run(config := CheckConfig(CorpusConfig("folder", str(speech.root))))

    source = min((speech.root / "train" / "f1").glob("*.wav"))
    copy(source, speech.path("test/m5/other"))
    speech.write("test/m5/other.txt", source.with_suffix(".txt").read_text() if keeps_text else "a")
    corpus = speech.corpus()
    assert {cut.id for cut in before.train} - {cut.id for cut in corpus.train} == {source.stem}
    assert (corpus.overlaps["test"].audio, corpus.overlaps["test"].audio_left_out) == (0, 1)
    with pytest.raises(ComboError):
        check.run(config)
    assert f"other has the audio of {source.stem}" in capsys.readouterr().out


def test_a_test_that_is_all_of_train_is_told_as_such(speech):
    shutil.rmtree(speech.root / "test")
    shutil.copytree(speech.root / "train", speech.root / "test")
    overlap = speech.corpus().overlaps["test"]
    assert overlap.utterances == overlap.audio == overlap.sentences == overlap.speakers == 24
