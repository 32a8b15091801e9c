from pathlib import Path

import pytest

from combo.common.errors import ComboError
from combo.config.corpus import CorpusConfig
from combo.corpus.layouts import has_splits, open_layout
from combo.corpus.loading import load_split

SPLITS = ("train", "dev", "test")
APART = {"train": ["a"], "dev": ["b"], "test": ["c"]}


def layout(files, **settings):
    return open_layout(CorpusConfig("folder", str(files.root), **settings))


def texts(files):
    return {split: [utterance.text for utterance in files.listed(split)] for split in SPLITS}


@pytest.mark.parametrize(
    "folders",
    [
        ("Train", "validation", "test_clean"),
        ("training", "valid", "eval"),
        ("TRAIN", "eval", "TEST"),
        ("LibriSpeech/train-clean-100", "LibriSpeech/dev-clean", "LibriSpeech/test-other"),
        ("training data/train", "training data/dev", "training data/test"),
    ],
)
def test_splits_go_by_many_names(files, folders):
    for folder, text in zip(folders, "abc", strict=True):
        files.spoken(f"{folder}/anna/1", text)
    assert texts(files) == APART
    assert {files.listed(split)[0].speaker for split in SPLITS} == {"anna"}


def test_the_parts_of_a_split_are_joined_and_each_can_be_read_alone(files):
    for part in ("clean", "other"):
        files.spoken(f"test-{part}/{part}-speaker/{part}", part)
    assert [utterance.speaker for utterance in files.listed("test")] == [
        "clean-speaker",
        "other-speaker",
    ]
    assert [utterance.text for utterance in files.listed("test-other")] == ["other"]


def test_a_speaker_called_val_makes_no_split(files):
    for name in ("anna", "bob", "Val"):
        files.spoken(f"{name}/{name}", "yes")
    assert not has_splits(layout(files))


def test_common_voice_is_read_by_its_splits_and_test_never_reaches_training(files, caplog):
    def table(name, keys):
        rows = [f"c{key}\tcv_{key}.mp3\t{key}\t2\t0\tfemale\tqu" for key in keys]
        header = "client_id\tpath\tsentence\tup_votes\tdown_votes\tgender\tlocale"
        files.write(f"cv-corpus/qu/{name}.tsv", "\n".join([header, *rows]))

    tables = {**APART, "validated": "abcd", "invalidated": "e", "other": "f", "reported": ""}
    for name, keys in tables.items():
        table(name, keys)
    for key in "abcdef":
        files.tone(f"cv-corpus/qu/clips/cv_{key}.mp3", 0.3)
    corpus = files.corpus()
    said = [[(c.id, c.supervisions[0].speaker) for c in getattr(corpus, s)] for s in SPLITS]
    assert said == [[("cv_a", "ca")], [("cv_b", "cb")], [("cv_c", "cc")]]
    assert "were not read (7)" in caplog.text
    table("train", "abcd")
    assert texts(files)["train"] == ["a", "d"]
    table("dev", "")
    assert layout(files).held_out == ("dev",)
    for name in SPLITS:
        files.path(f"cv-corpus/qu/{name}.tsv").unlink()
    assert [utterance.text for utterance in files.listed()] == list("abcd")


@pytest.mark.parametrize(
    ("audio", "tables"),
    [
        ("audio/{split}/1.wav", {"{split}.tsv": "9\t1.wav\t{text}\t16000\tMALE\n"}),
        ("data/{split}/1.wav", {"metadata.csv": "data/{split}/1.wav,{text}\n"}),
        ("{split}/1.wav", {"{split}/metadata.jsonl": '{{"file_name": "1.wav", "text": "{text}"}}'}),
        ("wavs/{text}1.wav",
         {"{split}_manifest.json": '{{"audio_filepath": "{text}1.wav", "text": "{text}"}}'}),
        ("wav/{split}/S1/{text}1.wav", {"transcript/aishell_v0.8.txt": "{text}1 {text}\n"}),
        ("wav/{split}/1.wav", {"txt/{split}/1.txt": "{text}"}),
        ("{text}1.wav", {"{text}1.txt": "{text}", "{split}.txt": "{text}1.wav"}),
        ("{text}1.wav",
         {"all.jsonl": '{{"file": "{text}1", "text": "{text}", "split": "{split}"}}\n'}),
        ("{split}/audio/7/8/7_8_{text}.flac", {
            "{split}/transcripts.txt": "7_8_{text}\t{text}",
            "{split}/segments.txt": "7_8_{text}\thttp://example.org/book.mp3\t10.5\t11.5",
            "{split}/limited_supervision/1hr/handles.txt": "7_8_{text}",
        }),
    ],
    ids=["fleurs", "hf", "hf-folders", "nemo", "aishell", "parallel", "lists", "column", "mls"],
)  # fmt: skip
def test_published_layouts_keep_their_splits_apart(files, audio, tables):
    for split, (text,) in APART.items():
        files.tone(audio.format(split=split, text=text), 0.1)
        for name, content in tables.items():
            with files.path(name.format(split=split, text=text)).open("a") as file:
                file.write(content.format(split=split, text=text))
    assert texts(files) == APART


def test_a_lone_lexicon_and_model_are_used_whatever_their_names(small):
    small.write("mylang.dict", "yes j e s\nno n o")
    small.write("mylang.arpa", "\\data\\\nngram 1=2\n\\1-grams:\n-1 no\n-2 </s>\n\\end\\")
    corpus = small.corpus()
    assert corpus.has_lexicon and len(corpus.language_model.ngrams) == 1


def test_what_looks_like_data_and_is_not_read_is_listed(small, caplog):
    unread = ["a.dict", "b.dict", "dev_more/x.wav", "train/anna/a1.trs", "more.zip"]
    for name in [*unread, "README.txt", "train/photo.jpg", "exp/results.json", "exp/systems/x.ctm"]:
        small.write(name, "")
    assert not small.corpus().has_lexicon
    listed = [r.getMessage() for r in caplog.records if "were not read" in r.getMessage()]
    names = [name for message in listed for name in message.split(": ", 1)[1].split(", ")]
    assert sorted(names) == sorted(str(small.root / name) for name in unread)


@pytest.mark.parametrize("form", ["", "all/"])
def test_a_root_without_splits_is_read_whole_for_aligning(files, form):
    files.tone("a.wav")
    files.write(f"{form}wav.scp", "a a.wav")
    files.write(f"{form}text", "a yes")
    config = CorpusConfig("folder", str(files.root))
    assert [cut.id for cut in load_split(config, "test", [], whole=True)] == ["a"]


def test_packed_audio_is_refused_with_advice(files):
    files.write("train/0.parquet", "")
    with pytest.raises(ComboError, match=r"no audio files.*\.parquet \(1\).*Unpack"):
        files.listed("train")


def test_each_speaker_may_have_splits(files):
    for name in ("anna/train", "anna/test", "bob/train", "bob/test"):
        files.spoken(f"{name}/1", name, seconds=0.1)
    utterances = [(utterance.speaker, utterance.text) for utterance in files.listed("train")]
    assert utterances == [("anna", "anna/train"), ("bob", "bob/train")]


def test_a_table_of_all_splits_loses_no_reference_unannounced(files, caplog):
    files.recordings("train/a.wav", "test/b.wav")
    files.write("metadata.csv", "file_name,text\ntrain/a.wav,a\nb.wav,b\ntest/c.wav,c\nd.wav,d")
    with pytest.raises(ComboError, match=r"metadata\.csv:4: test/c has a transcript but no audio"):
        files.split("test")
    assert "belong to no split (1): d" in caplog.text


def test_the_root_may_be_the_working_directory(files, monkeypatch):
    files.recordings("wavs/a.wav", "wavs/b.wav")
    files.write("train.csv", "wavs/a.wav,yes")
    files.write("test.csv", f"{files.root}/wavs/b.wav,no")
    monkeypatch.chdir(files.root)
    files.root = Path()
    assert files.texts("test") == {"b": "no"}
    assert [utterance.id for utterance in files.listed("train")] == ["a"]


def test_a_test_table_takes_its_speech_out_of_the_train_folder(files):
    for name in "ab":
        files.spoken(f"train/{name}", name, seconds=0.1)
    files.write("test.csv", "file,text\ntrain/b.wav,b")
    assert [[utterance.id for utterance in files.listed(split)] for split in ("train", "test")] == [
        ["a"],
        ["b"],
    ]
