"""Whatever a file holds, a reader gives a result or combo's own error."""

import gzip

import pytest

from combo.cli.fuse import run as run_fuse
from combo.common.errors import ComboError
from combo.config.fusion import FileFusionConfig
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary, phone_inventory
from combo.language.lexicon import read_lexicon
from combo.language.ngram import read_arpa
from combo.language.words import Speller
from combo.scoring.errors import score
from combo.scoring.hypotheses import read_transcripts

LEXICON = ";;; words\nyes 0.5 j e s\nyes(2) 0.5 j a\nnó 1.0 n o # one\n"
ARPA = """\\data\\\nngram 1=4\nngram 2=2\n\n\\1-grams:\n-99 <s> -0.3\n-0.5 </s>\n-0.5 yes -0.2
-0.6 nó -0.1\n\n\\2-grams:\n-0.1 <s> yes\n-0.2 yes nó\n\n\\end\\\n"""
TRANSCRIPTS = "a Yes, nó!\nb [door slams] yes\nc\n"
CTM = ";; heard\na 1 0.10 0.20 yes 0.9\na 1 0.30 0.25 nó 0.4\nb A 0 1 <unk> 1\n"
PIECES = [*" \t\n\r\0-.019e()[]<>\\#=,", "\ufeff", "²", "٣", "nan", "inf", "1e999", "9" * 5000]
PIECES += ["-1e308", "1e308", "<ALT_BEGIN>", "<ALT>", "\\3-grams:\n", "\\0-grams:\n", "<s>", "</s>"]


def damaged(text, random):
    for _ in range(random.integers(1, 4)):
        index, piece = random.integers(len(text)), PIECES[random.integers(len(PIECES))]
        text = text[:index] + piece + text[index + random.integers(5) :]
    data = text.encode(["utf-8", "utf-8", "utf-8", "utf-16"][random.integers(4)])
    data = gzip.compress(data) if random.random() < 0.1 else data
    if random.random() < 0.2:
        data = data[: random.integers(len(data))] + random.bytes(random.integers(3))
    return data


def use_lexicon(path):
    lexicon = read_lexicon(path)
    Vocabulary.build(lexicon, phone_inventory(lexicon))


def use_arpa(path):
    path.with_name("lexicon").write_text(LEXICON, encoding="utf-8")
    lexicon = read_lexicon(path.with_name("lexicon"))
    Grammar.build(read_arpa(path, lexicon), Vocabulary.build(lexicon, phone_inventory(lexicon)))


def use_transcripts(path):
    transcripts = read_transcripts(path)
    spelt = {key: Speller(["yes"]).words(" ".join(words)) for key, words in transcripts.items()}
    score(transcripts, spelt)


def use_ctm(path):
    path.with_name("good").write_text(CTM, encoding="utf-8")
    inputs = [str(path), str(path.with_name("good"))]
    run_fuse(FileFusionConfig(inputs=inputs, out=str(path.with_name("fused"))))


@pytest.mark.parametrize(
    ("use", "text"),
    [(use_lexicon, LEXICON), (use_arpa, ARPA), (use_transcripts, TRANSCRIPTS), (use_ctm, CTM)],
    ids=["lexicon", "arpa", "transcripts", "ctm"],
)
def test_any_damage_gives_a_result_or_combo_s_own_error(tmp_path, random, use, text):
    outcomes = set()
    for _ in range(500):
        (tmp_path / "input").write_bytes(damaged(text, random))
        try:
            use(tmp_path / "input")
            outcomes.add("read")
        except ComboError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}
