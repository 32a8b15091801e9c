"""``combo graph``: give a checkpoint new words, a new language model or a grammar.

In Kaldi this takes ``prepare_lang.sh``, ``format_lm.sh`` and ``mkgraph.sh``. The acoustic model
stays as it is, so no audio is needed.
"""

from combo.checkpoints.loading import load
from combo.checkpoints.rebuilding import format_guesses, with_new_language
from combo.checkpoints.runs import CHECKPOINT_ARRAYS, checkpoint_outputs
from combo.common.files import write_text
from combo.config.verbs import GraphConfig
from combo.language.preparation import LanguageFiles
from combo.system.system import single_systems

_GUESSES = "guesses.txt"  # the lexicon of the pronunciations that were guessed
# The user may correct that file and give it back as the lexicon. New guesses then go here.
_MORE_GUESSES = "more-guesses.txt"


def run(config: GraphConfig) -> None:
    """Write the new checkpoint into ``out``, with a list of any guessed pronunciations."""
    files = LanguageFiles.of(
        config.lexicon, config.text, config.lm, config.grammar, config.encoding
    )
    checkpoint, outputs = checkpoint_outputs(
        config.out, "graph", config.checkpoint, config.overwrite
    )
    outputs.also_reading(config.lexicon, config.text, config.lm, config.grammar)
    out = outputs.folder
    guesses_file = _MORE_GUESSES if outputs.is_input(out / _GUESSES) else _GUESSES
    outputs.reserve(guesses_file)

    old = load(checkpoint, "cpu", "native")
    new, guesses = with_new_language(old, files)
    with outputs.staging([CHECKPOINT_ARRAYS], keeps=True) as folder:
        new.save(folder)
        if guesses or guesses_file == _GUESSES:
            write_text(folder / guesses_file, format_guesses(guesses))

    before, after = (len(single_systems(one)[0].vocabulary.whole_words) for one in (old, new))
    summary = f"{out}: {after} words in the lexicon, {after - before} of them new"
    if guesses:
        summary += f". {out / guesses_file} lists {len(guesses)} guessed"
    print(summary)
