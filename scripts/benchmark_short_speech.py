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


def word_error_rate(cuts: list, hypotheses: dict) -> str:
    references = {cut.id: text_of(cut).split() for cut in cuts}
    recognised = {name: hypothesis.text.split() for name, hypothesis in hypotheses.items()}
    return f"{score(references, recognised).wer:.1f}% WER"


def one_by_one(system: combo.System, cuts: list, speakers: dict | None = None) -> dict:
    """Transcribe each cut in its own call, with any ``combo.Speaker`` that its speaker has."""
    hypotheses = {}
    for cut in cuts:
        speaker = None if speakers is None else speakers[speaker_of(cut)]
        hypotheses |= system.transcribe_cuts([cut], speaker=speaker)
    return hypotheses


def under_a_grammar(system: combo.System, cuts: list) -> None:
    """Print how well the least confidence of a sentence tells right ones from wrong ones."""
    phrases = sorted({text_of(cut) for cut in cuts})[::2]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "phrases.txt")
        path.write_text("\n".join(phrases), encoding="utf-8")
        hypotheses = one_by_one(combo.rebuild_graph(system, grammar=path), cuts)
    least = {True: [], False: []}
    for cut in (cut for cut in cuts if hypotheses[cut.id].words):
        is_right = hypotheses[cut.id].text.lower() == text_of(cut).lower()
        least[is_right].append(min(word.confidence for word in hypotheses[cut.id].words))
    empty = sum(not hypothesis.words for hypothesis in hypotheses.values())
    print(f"Under a grammar, {empty} have no words.")
    for name, values in [("right", least[True]), ("wrong", least[False])]:
        counts = [sum(value > limit for value in values) for limit in (0.5, 0.9)]
        print(
            f"  Of {len(values)} {name}, all words are over 0.5 in {counts[0]}, 0.9 in {counts[1]}"
        )


def main(checkpoint: str, name: str, root: str) -> None:
    logging.disable(logging.WARNING)
    system = combo.load(checkpoint, "cpu")
    words, spelling = system.vocabulary.whole_words, system.vocabulary.spelling
    cuts = list(load_split(CorpusConfig(name, root), "test", words, spelling=spelling))
    print("All in one call:", word_error_rate(cuts, system.transcribe_cuts(cuts)))
    if len(set(map(speaker_of, cuts))) < len(cuts):
        with_speakers = one_by_one(system, cuts, defaultdict(combo.Speaker))
        print("One by one, with a combo.Speaker:", word_error_rate(cuts, with_speakers))
    print("One by one:", word_error_rate(cuts, one_by_one(system, cuts)))
    under_a_grammar(system, cuts)
    system.config.prior_frames = 0
    print("One by one, with no prior:", word_error_rate(cuts, one_by_one(system, cuts)))


if __name__ == "__main__":
    main(*sys.argv[1:])
