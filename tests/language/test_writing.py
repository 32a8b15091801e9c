from pathlib import Path

import numpy as np
import pytest
import soundfile
from sklearn.feature_extraction import DictVectorizer
from sklearn.linear_model import LogisticRegression

import combo
from combo.audio.pieces import piece_of
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_corpus
from combo.language import writing
from combo.language.spelling import Spelling
from combo.language.words import Speller
from combo.language.writing import LogLinearClassifier, learn_writing

TEXT = [
    "Ari, Rosa wasipi kan.",
    "Ari, mashi Rosa shamun.",
    "Wasipi kanchu?",
    "Mashi Rosaka shamunchu?",
    "Kunan USA llaktapi kan.",
] * 8


def written(text, words, spelling=None):
    return " ".join(learn_writing([text], spelling or Spelling()).apply(words.split()))


@pytest.mark.parametrize(
    ("words", "draft"),
    [
        ("ari rosa Wasipi kan", "Ari, Rosa wasipi kan."),
        ("mashi rosapak shamunchu", "Mashi Rosapak shamunchu?"),  # a form that the text lacks
        ("[noise] kunan usa kan [noise]", "[noise] Kunan USA kan. [noise]"),
        ("kunan Zoe MISHKI kan", "Kunan Zoe mishki kan."),  # as two lexicons spell them
        ("", ""),
    ],
)
def test_a_phrase_is_written_as_the_text_is(words, draft):
    assert written(TEXT, words) == draft
    assert Speller(words.split()).words(draft) == words.split()


@pytest.mark.parametrize(
    ("text", "spelling", "words", "draft"),
    [
        (["¿Vienes?", "Voy ya."], Spelling(), "vienes", "¿Vienes?"),
        (["Tu viens ?", "Je pars."], Spelling(), "tu viens", "Tu viens ?"),
        (["YES, IT IS."], Spelling(), "YES IT IS", "YES, IT IS."),
        (["we saw Anna"], Spelling(), "we saw anna", "we saw Anna"),
        (["Ta ka.", "Ka ta."], Spelling(case="keep"), "ta Ka", "ta Ka."),
        (["Ta ka:", "Ka ta:"], Spelling(letters=":"), "ta ka", "Ta ka"),
        (["Bu iyi."], Spelling(language="tr"), "iyi", "İyi."),
        (["ʻO wai."], Spelling(), "ʻae", "ʻAe."),
        (["Ari", "Mana"], Spelling(), "ari mana", "Ari mana"),
        (["वह गया।"], Spelling(), "वह आया", "वह आया।"),
    ],
)
def test_each_orthography_keeps_its_own_habits(text, spelling, words, draft):
    assert written(text * 20, words, spelling) == draft


@pytest.mark.parametrize("text", [["ari kan"], ["<s> ARI KAN"], ["你好"], []])
def test_a_plain_text_teaches_nothing(text):
    assert learn_writing([text], Spelling()) is None


def test_plain_transcripts_do_not_outvote_a_text_that_has_punctuation():
    learnt = learn_writing([["ari rosa wasipi kan"] * 500, TEXT], Spelling())
    assert learnt.apply(["ari", "rosa", "wasipi", "kan"]) == TEXT[0].split()


def test_the_classifier_converges_to_that_of_scikit_learn(random, monkeypatch):
    monkeypatch.setattr(writing, "_ITERATIONS", 1000)
    examples = [
        ([f"a{n % 7}", f"b{n % 4}"], int(n % 7 + random.integers(2)) % 3) for n in range(200)
    ]
    ours = LogLinearClassifier.fit(examples, 3)
    vectors = DictVectorizer()
    rows = vectors.fit_transform(dict.fromkeys(features, 1) for features, _ in examples).toarray()
    peer = LogisticRegression(C=1 / writing._PRIOR_PRECISION, fit_intercept=False, tol=1e-8)
    peer.fit(rows, [label for _, label in examples])
    order = np.argsort(writing._keys_of(vectors.feature_names_))
    assert np.allclose(ours.weights, peer.coef_.T[order], atol=0.01)


def test_a_checkpoint_keeps_its_writing_and_an_earlier_one_has_none():
    samples = Path(__file__).parent.parent / "data"
    stored = combo.load(samples / "format-5" / "writing").vocabulary.writing
    assert stored.apply(["ab", "ab"]) + stored.apply(["eh", "bab"]) == ["Ab,", "ab.", "¿Eh", "Bab?"]
    assert combo.load(samples / "format-1" / "single").vocabulary.writing is None


def test_a_corpus_learns_from_the_segments_of_long_recordings_and_not_from_dev(tmp_path, random):
    for split in ("train", "dev", "test"):
        (tmp_path / split).mkdir()
        seconds, text = (70, " ".join(TEXT)) if split == "train" else (1, f"Ari; Wasipi {split};")
        soundfile.write(tmp_path / split / "a.wav", random.normal(0, 0.1, 8000 * seconds), 8000)
        (tmp_path / split / "a.txt").write_text(text)

    def segment(contents):
        (whole,) = contents.splits["train"]
        sentences = [" ".join(Speller(contents.lexicon).words(line)) for line in TEXT]
        return [piece_of(whole, n, n + 1, text, f"a-{n}") for n, text in enumerate(sentences)]

    learnt = load_corpus(CorpusConfig("folder", str(tmp_path)), segment=segment).writing
    assert learnt.apply(["ari", "rosa", "wasipi", "kan"]) == TEXT[0].split()
    assert ";" not in learnt.marks
