"""Reading ARPA files."""

import gzip

import pytest

from combo.common.errors import ComboError
from combo.language.ngram import read_arpa

ARPA = r"""Some notes, which mention \data\ and
\1-grams:
\data\
ngram 1=5
ngram  2 = 2
ngram 3=0

\1-grams:
-99 <s> -0.5
-0.7 </s>
-inf <UNK>
-0.5 yes -0.25
-0.6 other

\2-grams:
-0.1 <s> yes
-0.2 Yes </s>

\3-grams:

\end\
"""


def test_a_gzipped_model_is_read_in_the_vocabularys_spelling(files, caplog):
    model = read_arpa(files.write("lm.gz", gzip.compress(ARPA.encode())), ["YES", "NO"])
    assert model.ngrams == [
        {
            ("<s>",): (-99, -0.5),
            ("</s>",): (-0.7, 0),
            ("<unk>",): (-99, 0),
            ("YES",): (-0.5, -0.25),
            ("other",): (-0.6, 0),
        },
        {("<s>", "YES"): (-0.1, 0), ("YES", "</s>"): (-0.2, 0)},
    ]
    assert "(1): other" in caplog.text and "(1): NO" in caplog.text


def test_the_likeliest_of_two_spellings_is_kept(files, caplog):
    model = read_arpa(files.write("lm", ARPA.replace("other", "YES")), ["yes"])
    assert model.ngrams[0]["yes",] == (-0.5, -0.25)
    assert "repeated 1-grams" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ARPA[:-30], "truncated"),
        (ARPA.replace("-0.6 other", ""), "5 1-grams are declared, 4 present"),
        (ARPA.replace("-0.6", "nan"), ":13: expected"),
        (ARPA.replace("-0.6", "0.6"), ":13: expected"),
        (ARPA.replace("-0.25", "nan"), ":12: expected"),
        (ARPA.replace("<s> yes", "<s>"), ":16: expected"),
        (ARPA.replace("-0.7 </s>", "-0.7 end"), "no unigram for </s>"),
        (ARPA.replace("yes", "oui"), "no word in common"),
        ("yes no\n", "not an ARPA file"),
    ],
    ids=range(9),
)
def test_broken_models_are_refused_by_name(files, text, message):
    with pytest.raises(ComboError, match=rf"lm\.arpa.*{message}"):
        read_arpa(files.write("lm.arpa", text), ["yes"])


@pytest.mark.parametrize(
    ("line", "word", "backoff"),
    [
        ("-1\tNew\u00a0York\t-0.5", "New_York", -0.5),
        ("-1 10\u202f000", "10_000", 0),
        ("-1\t\u00a0\t-0.5", "_", -0.5),
        ("-1 York\u00a0-0.5", "York", -0.5),
        ("-1\u00a0York\u00a0-0.5", "York", -0.5),
    ],
)
def test_a_no_break_space_is_part_of_a_word_unless_it_must_part_fields(files, line, word, backoff):
    path = files.write("lm.arpa", f"\\data\\\nngram 1=2\n\\1-grams:\n{line}\n-1 </s>\n\\end\\")
    assert read_arpa(path, ()).ngrams[0][word,] == (-1, backoff)
