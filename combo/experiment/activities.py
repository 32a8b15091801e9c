"""What a run is doing, in words, from the names of its stages."""

import re

# The first pattern that fits a stage's name gives its text. A stage with none is soon over.
_TEXTS = {
    r".*-(weights|choice|rates|scale|pca|components|accuracy|restructured|pace)|targets|budget": "",
    r"(\w+)-folders": r"Comparing the voices in each folder of \1",
    r"(\w+)-voices": r"Grouping the voices of \1",
    r"(train|dev|test)-(?:first|known)_pass-features": r"Adapting to the speakers of \1",
    r"(train|dev|test)-(.+)-features": r"Computing \2 features of \1",
    r"(train|dev|test)-.+-outputs": r"Running a network over \1",
    r"units_\d+-.+": "Trying words and pieces of words on dev",
    r"(.+)-graph": r"Compiling the decoding graph of \1",
    r"(.+)-(dev|test)-\w+": r"Decoding \2 with \1",
    r".*-alignment|stream-transforms": "Aligning the training speech",
    r"shortfalls": "Checking the transcripts against the speech",
    r"denominator-lattices|phone-graphs": "Finding what the training speech is mistaken for",
    r"(.+)-probe": r"Choosing the layers of \1",
    r"(.+)-(\d+)-epoch": r"Training the network of \1, epoch \2",
    r"mfcc-(lda|sat)": r"Training \1",
    r"(aligning|final)-lda": r"Training the \1 Gaussians on the encoder",
    r"letters": "Training a language model of letters",
    r"lexicon": "Counting pronunciations and pauses",
    r"(.+)-(lda|sat|stc|tree|network|stream|theta|posteriors|prior)": r"Training the \2 of \1",
    r"(.+)": r"Training \1",
}


def activity(stage: str) -> str:
    """Several stages in a row may share one. It is empty for a stage that needs no mention."""
    for pattern, text in _TEXTS.items():
        if match := re.fullmatch(pattern, stage, re.DOTALL):
            return match.expand(text)
    return ""
