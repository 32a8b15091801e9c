"""How well pronunciations are guessed, for words that are held out of a lexicon.

    python scripts/benchmark_guessing.py LEXICON

A guess is right if it is any of the word's pronunciations, and its phone errors are counted
against the nearest one.
"""

import random
import sys
import time
from pathlib import Path

from rapidfuzz.distance import Levenshtein

from combo.language.g2p import Pronouncer
from combo.language.lexicon import Lexicon, read_lexicon
from combo.language.spelling import Spelling

HELD_OUT_SHARE = 0.1
SIZES = (500, 5000)  # Smaller lexicons of these sizes are learnt from, beside the whole.


def measure(known: Lexicon, held_out: Lexicon) -> str:
    """Learn from one lexicon, and return a line on the guesses for the words of the other."""
    start, pronouncer = time.process_time(), Pronouncer(known, Spelling())
    pronouncer.add(held_out)
    seconds = time.process_time() - start
    right = errors = phones = 0
    for word, variants in held_out.items():
        guess = pronouncer.lexicon[word][0].phones if word in pronouncer.lexicon else ()
        distance, length = min(
            (Levenshtein.distance(guess, variant.phones), len(variant.phones))
            for variant in variants
        )
        if distance == 0:
            right += 1
        errors += distance
        phones += length
    rates = f"{right / len(held_out):.1%} of words right, {errors / phones:.1%} phone errors"
    return f"From {len(known):,} words, on {len(held_out):,}: {rates}, {seconds:.1f} CPU seconds"


def main(path: str) -> None:
    lexicon = read_lexicon(Path(path), spelling=Spelling())
    words = random.Random(0).sample(sorted(lexicon), len(lexicon))
    split = round(HELD_OUT_SHARE * len(words))
    held_out, rest = {word: lexicon[word] for word in words[:split]}, words[split:]
    for size in [*(size for size in SIZES if size < len(rest)), len(rest)]:
        print(measure({word: lexicon[word] for word in rest[:size]}, held_out))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
