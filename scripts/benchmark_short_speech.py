"""The error rates on test when each utterance comes in a call of its own, and under a grammar.

    python scripts/benchmark_short_speech.py CHECKPOINT CORPUS_NAME ROOT

The grammar has every second sentence of test, so that about half of the speech is outside it.
"""

import logging
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import combo
from combo.audio.samples import speaker_of
from combo.config.corpus import CorpusConfig
from combo.corpus.loading import load_split
from combo.corpus.transcripts import text_of
from combo.scoring.errors import score


def word_error_rate(cuts: list, found: dict) -> str:
    references = {cut.id: text_of(cut).split() for cut in cuts}
    return f"{score(references, {key: found[key].text.split() for key in found}).wer:.1f}% WER"


def one_by_one(system: combo.System, cuts: list, speakers: dict | None = None) -> dict:
    found = {}
    for cut in cuts:
        speaker = None if speakers is None else speakers[speaker_of(cut)]
        found |= system.transcribe_cuts([cut], speaker=speaker)
    return found


def under_a_grammar(system: combo.System, cuts: list) -> None:
    phrases = sorted({text_of(cut) for cut in cuts})[::2]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "phrases.txt")).write_text("\n".join(phrases), encoding="utf-8")
        found = one_by_one(combo.rebuild_graph(system, grammar=path), cuts)
    least = {True: [], False: []}
    for cut in (cut for cut in cuts if found[cut.id].words):
        is_right = found[cut.id].text.lower() == text_of(cut).lower()
        least[is_right].append(min(word.confidence for word in found[cut.id].words))
    print(f"Under a grammar, {sum(not each.words for each in found.values())} have no words.")
    for name, values in [("right", least[True]), ("wrong", least[False])]:
        counts = [sum(value > limit for value in values) for limit in (0.5, 0.9)]
        print(
            f"  Of {len(values)} {name}, all words are over 0.5 in {counts[0]}, 0.9 in {counts[1]}"
        )


def main(checkpoint: str, name: str, root: str) -> None:
    logging.disable(logging.WARNING)
    system = combo.load(checkpoint, "cpu")
    words, spelling = system.vocabulary.real_words, system.vocabulary.spelling
    cuts = list(load_split(CorpusConfig(name, root), "test", words, spelling=spelling))
    print("All in one call:", word_error_rate(cuts, system.transcribe_cuts(cuts)))
    if len(set(map(speaker_of, cuts))) < len(cuts):
        kept = one_by_one(system, cuts, defaultdict(combo.Speaker))
        print("One by one, with a combo.Speaker:", word_error_rate(cuts, kept))
    print("One by one:", word_error_rate(cuts, one_by_one(system, cuts)))
    under_a_grammar(system, cuts)
    system.config.prior_frames = 0
    print("One by one, with no prior:", word_error_rate(cuts, one_by_one(system, cuts)))


if __name__ == "__main__":
    main(*sys.argv[1:])
