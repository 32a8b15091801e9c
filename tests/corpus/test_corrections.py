"""A folder of corrected stretches joins train, whatever form the rest of the corpus has."""

import numpy as np
import pytest
import soundfile

from combo.common.errors import Faults
from combo.config.corpus import CorpusConfig
from combo.corpus.folder import Folder
from tests.annotation_files import eaf


def record(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.zeros(48000), 16000)
    return path


def correct(folder, audio, *annotations):
    folder.mkdir(parents=True, exist_ok=True)
    links = [{"MEDIA_URL": audio.as_uri(), "RELATIVE_MEDIA_URL": f"../../gone/{audio.name}"}]
    (folder / f"{audio.stem}.eaf").write_text(eaf(("utterances", annotations), media=links))


def as_kaldi(train):
    (train / "wav.scp").write_text("talk talk.wav\n")
    (train / "segments").write_text("talk-001 talk 0 1\n")
    (train / "text").write_text("talk-001 first words\n")
    return {}


def as_table(train):
    (train / "metadata.csv").write_text("file_name,said\ntalk.wav,first words\n")
    return {"columns": {"text": "said"}}


def as_chosen_tier(train):
    tiers = ("anna", [(0, 1, "first words")]), ("notes", [(0, 1, "a remark")])
    (train / "talk.eaf").write_text(eaf(*tiers))
    return {"tiers": "anna"}


def read(root, split, **settings):
    with Faults() as faults:
        return Folder(root, CorpusConfig(**settings)).utterances(split, faults)


@pytest.mark.parametrize("transcribe", [as_kaldi, as_table, as_chosen_tier])
def test_two_lists_of_one_recording_join_a_corpus_of_any_form(tmp_path, transcribe):
    root, other = tmp_path / "corpus", record(tmp_path / "more" / "talk.wav")
    settings = transcribe(record(root / "train" / "talk.wav").parent)
    correct(root / "transcribe-next-1", other, (0.5, 1, "one"))
    correct(root / "train" / "transcribe-next-2", other, (2, 2.5, "two"))
    first, *corrected = read(root, "train", **settings)
    assert first.text == "first words"
    assert [(u.text, u.start, u.end) for u in corrected] == [("one", 0.5, 1), ("two", 2, 2.5)]
    assert {(u.audio.source, u.speaker) for u in corrected} == {(str(other), None)}
    assert len({u.id for u in [first, *corrected]}) == 3
    assert corrected[0].recording_id != first.recording_id


def test_a_list_whose_audio_has_gone_never_takes_another_of_that_name(tmp_path):
    as_kaldi(record(tmp_path / "train" / "talk.wav").parent)
    correct(tmp_path / "transcribe-next-1", tmp_path / "gone" / "talk.wav", (0, 1, "one"))
    assert [utterance.audio is None for utterance in read(tmp_path, "train")] == [False, True]


def test_a_list_that_is_put_in_test_is_not_trained_on(tmp_path):
    root = tmp_path / "corpus"
    as_kaldi(record(root / "train" / "talk.wav").parent)
    correct(root / "test" / "transcribe-next-1", record(tmp_path / "new.wav"), (0, 1, "one"))
    assert [utterance.text for utterance in read(root, "train")] == ["first words"]
    assert [utterance.text for utterance in read(root, "test")] == ["one"]
