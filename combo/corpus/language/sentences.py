"""Plain text from which a language model is estimated: a sentence to a line."""

from collections import Counter
from pathlib import Path

from combo.corpus.faults import refusal, report
from combo.corpus.g2p.guessing import Pronouncer
from combo.corpus.ngrams.tables import UNKNOWN
from combo.corpus.orthography.noise import is_marker
from combo.corpus.orthography.words import Speller
from combo.corpus.text import read_lines


def read_sentences(
    path: Path, encoding: str | None, pronouncer: Pronouncer, guess: bool = True
) -> list[list[str]]:
    """Their new words are added to ``pronouncer``. Any that it cannot pronounce is ``<unk>``."""
    speller, sentences = Speller(pronouncer.lexicon, pronouncer.spelling), {}
    for number, line in read_lines(path, encoding):
        if line.lower() == "\\data\\":
            raise refusal(f"{path}:{number}", "this is an ARPA file, not plain text. Give it as lm")
        if words := [word for word in speller.words(line) if not is_marker(word)]:
            sentences[number] = words
    if not sentences:
        raise refusal(path, "the text holds no words")
    counts = Counter(word for words in sentences.values() for word in words)
    pronouncer.add(counts.elements(), guess)
    known = pronouncer.lexicon
    respell = Speller(known, pronouncer.spelling).respell
    spelt = {word: respell(word) for word in counts if respell(word) in known}
    if not spelt:
        number, (word, *_) = next(iter(sentences.items()))
        cause = f"no word of the text can be pronounced. For {word}, {pronouncer.obstacle(word)}"
        raise refusal(f"{path}:{number}", cause)
    lost = [word for word, _ in counts.most_common() if word not in spelt]
    report(f"{path}: words that cannot be pronounced, and so cannot be recognised", lost)
    return [[spelt.get(word, UNKNOWN) for word in words] for words in sentences.values()]
