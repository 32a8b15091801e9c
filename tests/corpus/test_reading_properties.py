"""What holds for any transcripts. The examples are seeded, so that every run tries the same."""

import csv
import io
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import soundfile
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from combo.common.errors import ComboError, Faults
from combo.config.corpus import CorpusConfig
from combo.corpus.folder import Folder
from combo.outputs.annotations import AnnotatedRecording, Turn, write_annotations
from combo.scoring.hypotheses import Word
from tests.annotation_files import eaf, textgrid

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=30, phases=[Phase.generate]
)


def sentences(letters, most=4):
    words = st.text(letters, min_size=2, max_size=6)
    return st.lists(words, min_size=1, max_size=most).map(" ".join)


# The two languages share no letter, so that one is never a spelling of the other.
TEXTS = st.lists(sentences("aikmñuŋ"), min_size=4, max_size=4, unique=True)
TRANSLATIONS = st.lists(sentences("bdeorty", 8), min_size=4, max_size=4)
TEXT_NAMES = st.sampled_from(["text", "transcription", "tx", "Kichwa"])
OTHER_NAMES = st.sampled_from(["translation", "English", "ft", "Suomi", "text_es", "Spanish text"])


class Spoken(NamedTuple):
    recording: str
    start: float
    end: float | None
    text: str
    speaker: str | None


def read(contents, write=lambda root: None):
    """Return what files say of the recordings u0 to u3, or None if combo stops."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        for number in range(4):
            soundfile.write(root / f"u{number}.wav", np.zeros(6 * 4000), 4000)
        for name, content in contents.items():
            (root / name).write_text(content.replace("{root}", folder), encoding="utf-8")
        write(root)
        try:
            with Faults() as faults:
                utterances = Folder(root, CorpusConfig("folder", folder)).utterances("all", faults)
        except ComboError:
            return None
    said = [Spoken(u.recording_id, u.start, u.end, u.text, u.speaker) for u in utterances if u.text]
    return sorted(said, key=repr)


def table(columns, has_header=True):
    rows = list(zip(*columns.values(), strict=True))
    csv.writer(text := io.StringIO()).writerows([list(columns), *rows] if has_header else rows)
    return {"sheet.csv": text.getvalue()}


def timed(texts):
    return [(1.5 * number, 1.5 * number + 1, text) for number, text in enumerate(texts)]


FILES = [f"u{number}.wav" for number in range(4)]


@seeded
@given(TEXTS, TRANSLATIONS, TEXT_NAMES, OTHER_NAMES, st.data())
def test_the_order_of_columns_changes_nothing(texts, translations, name, other, data):
    optional = {
        other: translations,
        "speaker": ["ana", "bob"] * 2,
        "normalized_text": [text.upper() for text in texts],
        "onset": [0.5] * 4,
        "offset": [2.5] * 4,
    }
    extra = data.draw(st.lists(st.sampled_from(list(optional)), unique=True))
    columns = {"file": FILES, name: texts, **{key: optional[key] for key in extra}}
    shuffled = {key: columns[key] for key in data.draw(st.permutations(list(columns)))}
    assert read(table(shuffled)) == read(table(columns))


@seeded
@given(TEXTS, TRANSLATIONS, TEXT_NAMES, OTHER_NAMES, st.booleans())
def test_an_added_translation_column_never_changes_the_text(
    texts, translations, name, other, has_header
):
    before = read(table({"file": FILES, name: texts}, has_header))
    assert [utterance.text for utterance in before] == texts
    after = read(table({"file": FILES, other: translations, name: texts}, has_header))
    assert after is None or [utterance.text for utterance in after] == texts


@seeded
@given(TEXTS, TRANSLATIONS, TEXT_NAMES, OTHER_NAMES, st.integers(0, 4), st.integers(1, 4))
def test_an_added_translation_tier_never_changes_the_text(
    texts, translations, name, other, transcribed, translated
):
    """The second file is transcribed and translated only in part."""
    spans, others = timed(texts), timed(translations)
    before = read({"u0.eaf": eaf((name, spans)), "u1.eaf": eaf((name, spans[:transcribed]))})
    assert [utterance.text for utterance in before] == texts + texts[:transcribed]
    second = eaf((other, others[:translated]), (name, spans[:transcribed]))
    after = read({"u0.eaf": eaf((name, spans), (other, others)), "u1.eaf": second})
    assert after is None or [utterance[:4] for utterance in after] == [
        utterance[:4] for utterance in before
    ]


@pytest.mark.parametrize("format", ["eaf", "textgrid", "srt"])
@seeded
@given(
    st.lists(sentences("aikñŋ'\"&"), min_size=4, max_size=4),
    st.lists(st.sampled_from(["ana", "Bob Ruiz", "7", "Nota"]), min_size=4, max_size=4)
    | st.just([None] * 4),
    st.sampled_from([0.25, 0.5, 1.25]),
)
def test_what_combo_writes_reads_back_the_same(format, texts, speakers, step):
    """Turns overlap only if their speakers differ."""
    turns = []
    for number, (text, speaker) in enumerate(zip(texts, speakers, strict=True)):
        start = max([number * step, *(turn.end for turn in turns if turn.speaker == speaker)])
        words = [Word(w, start + n / 4, start + n / 4 + 0.25) for n, w in enumerate(text.split())]
        turns.append(Turn(start, words[-1].end, words, speaker=speaker))
    turns.sort(key=lambda turn: turn.start)

    def write(root):
        write_annotations(root, format, [AnnotatedRecording("u0", root / "u0.wav", 6, turns)], root)

    said = {("u0", t.start, t.end, t.text, None if format == "srt" else t.speaker) for t in turns}
    assert read({}, write) == sorted(map(Spoken._make, said), key=repr)


SPANS = timed(["one two", "three"])
SOURCES = [{"type": "file", "channels": [0], "source": "{root}/u0.wav"}]
RECORDING = {"id": "u0", "sources": SOURCES, "sampling_rate": 4000, "num_samples": 24000}
SUPERVISION = {"id": "s", "recording_id": "u0", "start": 0, "duration": 1, "text": "one"}
CUT = {"id": "c", "start": 0, "duration": 6, "channel": 0, "type": "MonoCut"}
CUT |= {"recording": RECORDING | {"duration": 6}, "supervisions": [SUPERVISION]}
SOUND_FILES = {
    "u0.eaf": eaf(("tx", SPANS), ("ft", [("a1", "uno")]), media=[{"MEDIA_URL": "u0.wav"}]),
    "u0.TextGrid": textgrid({"Ana": SPANS, "notes": SPANS}),
    "u0.srt": "1\n00:00:00,250 --> 00:00:01,800\nAna: one\n\n2\n00:00:02,100 --> 00:00:04,000\nb\n",
    "u0.vtt": "WEBVTT\n\n00:00.250 --> 00:01.800\n<v Ana>one\n\n00:02.100 --> 00:04.000\ntwo\n",
    "u0.ass": "[Script Info]\n[V4+ Styles]\n[Events]\n"
    "Dialogue: 0,0:00:00.25,0:00:01.80,Default,Ana,0,0,0,,{\\i1}one two\n",
    "u0.cha": "@UTF8\n@Media:\tu0, audio\n*CHI:\t<a b> [/] c [: d] &=e f@s . \x150_900\x15\n@End\n",
    "u0.txt": "tx\tAna\t0.25\t1.8\tone two\ntx\tAna\t2.1\t4.0\tthree\n",
    "u0.json": json.dumps({"chunks": [{"timestamp": s[:2], "text": s[2]} for s in SPANS]}),
    "sheet.csv": 'file,start,end,text\nu0.wav,0.5,2,"one, two"\nu1.wav,1,0:03,three\n',
    "sheet.tsv": "u0\t0.5\t2.0\tone two\nu1\t1.0\t3.0\tthree\n",
    "manifest.jsonl": '{"audio_filepath": "u0.wav", "offset": 1, "duration": 2, "text": "one"}\n',
    "cuts.jsonl": json.dumps(CUT),
}
PIECES = [*" \t\n\0-.,:;0\"'[]{}<>\\&|", "", "²", "٣", "nan", "1e999", "9" * 400, "null", "-->"]


@pytest.mark.parametrize("name", SOUND_FILES)
def test_the_files_that_are_damaged_below_are_sound(name):
    assert read({name: SOUND_FILES[name]})


@pytest.mark.parametrize("name", SOUND_FILES)
@seeded
@given(st.randoms(use_true_random=True))
def test_a_damaged_file_gives_a_result_or_combo_s_own_error(name, chance):
    text = SOUND_FILES[name]
    for _ in range(chance.randint(1, 3)):
        index, lost = chance.randrange(len(text) + 1), chance.choice([0, 1, 1, 4, 20, 1000])
        text = text[:index] + chance.choice(PIECES) + text[index + lost :]
    read({name: text})
