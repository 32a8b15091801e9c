"""``combo graph``"""

from pathlib import Path

from combo.checkpoints.loading import find_checkpoint, load
from combo.checkpoints.rebuilding import rebuilt, write_guesses
from combo.cli.config.graph import GraphConfig
from combo.common.errors import require
from combo.corpus.language.changes import LanguageFiles

GUESSES = "guesses.txt"


def run(config: GraphConfig) -> None:
    files = LanguageFiles.of(
        config.lexicon, config.text, config.lm, config.grammar, config.encoding
    )
    out, checkpoint = Path(config.out).expanduser(), find_checkpoint(config.checkpoint)
    require(
        out.resolve() not in (checkpoint.resolve(), Path(config.checkpoint).expanduser().resolve()),
        f"out={config.out} is the checkpoint itself. Give another folder.",
    )
    require(out.is_dir() or not out.exists(), f"out={config.out} is a file. Give a folder.")
    old = load(checkpoint, "cpu", "native")
    new, guesses = rebuilt(old, files)
    new.save(out)
    write_guesses(out / GUESSES, guesses)
    before, after = (len(each.vocabulary.real_words) for each in (old, new))
    summary = f"{out}: {after} words in the lexicon, {after - before} of them new"
    print(summary + f". {out / GUESSES} lists {len(guesses)} guessed" * bool(guesses))
