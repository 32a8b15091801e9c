"""``combo graph``"""

from combo.checkpoints.loading import load
from combo.checkpoints.rebuilding import format_guesses, rebuilt
from combo.checkpoints.runs import CHECKPOINT_ARRAYS, checkpoint_outputs
from combo.common.files import write_text
from combo.config.verbs import GraphConfig
from combo.language.preparation import LanguageFiles

GUESSES = "guesses.txt"
_MORE_GUESSES = "more-guesses.txt"  # while the first, with its corrections, is the lexicon


def run(config: GraphConfig) -> None:
    files = LanguageFiles.of(
        config.lexicon, config.text, config.lm, config.grammar, config.encoding
    )
    checkpoint, outputs = checkpoint_outputs(
        config.out, "graph", config.checkpoint, config.overwrite
    )
    outputs.also_reading(config.lexicon, config.text, config.lm, config.grammar)
    out = outputs.folder
    listing = _MORE_GUESSES if outputs.is_input(out / GUESSES) else GUESSES
    outputs.reserve(listing)
    old = load(checkpoint, "cpu", "native")
    new, guesses = rebuilt(old, files)
    with outputs.staging([CHECKPOINT_ARRAYS], keeps=True) as folder:
        new.save(folder)
        if guesses or listing == GUESSES:
            write_text(folder / listing, format_guesses(guesses))
    before, after = (len(each.vocabulary.real_words) for each in (old, new))
    summary = f"{out}: {after} words in the lexicon, {after - before} of them new"
    print(summary + f". {out / listing} lists {len(guesses)} guessed" * bool(guesses))
