"""What is gained by the list of what to transcribe next, by a teacher, and by a model of letters.

    python scripts/benchmark_student.py next CORPUS FOLDER [DRAWS]
    python scripts/benchmark_student.py student CORPUS FOLDER [TEACHER]
    python scripts/benchmark_student.py letters CORPUS CHECKPOINT

``letters`` tunes and scores a checkpoint on dev, without a model of letters and then with one.

For the others, CORPUS has Kaldi data directories ``train``, ``dev`` and ``test``. The first two
recordings of train are transcribed, and the rest are untranscribed. The runs are kept in FOLDER.

``next`` adds the 15 minutes that a run lists, and then 15 random minutes for each of DRAWS (3). No
person corrects them: each stretch gets the corpus's own words that are aligned within it.

``student`` trains one small network with a teacher and without. TEACHER is a checkpoint, by default
that of ``method=pretrained`` on the two recordings.
"""

import random
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import pympi
from benchmark_untranscribed import link, make_subset

import combo
from combo.api.training import Run
from combo.config.letters import LettersConfig
from combo.experiment import units
from combo.scoring.hypotheses import Word, shift_words
from combo.system.recogniser import Recogniser
from combo.system.rescoring import LetterLm
from combo.training.letter_lm import train_letters

RECORDINGS = 2
MINUTES = 15
SAT = ["method=baseline", "method.systems=[sat]"]
NETWORK = ["method=hybrid", "method.inputs=[fbank]", "method.letter_lm=false"]
NETWORK += ["method.network.width=256", "method.network.depth=6"]
BRIEFLY = ["method.start=lda", "method.speeds=[]", "method.descent.epochs=11"]
TEACHER = [
    "method=pretrained",
    "method.start=lda",
    "method.criterion=none",
    "method.mllr_classes=0",
]
TEACHER += ["method.mfcc_weight=0", "method.letter_lm=false"]

Stretch = tuple[str, float, float]  # a recording, and a start and an end in seconds
TrueWords = Mapping[str, Sequence[Word]]  # by recording


def train(folder: Path, name: str, *keys: str, corpus: str = "corpus") -> Run:
    """Make a run, and print the error rates, size and decoding time of its result."""
    places = [f"corpus.root={folder / corpus}", f"out={folder / name}", f"cache={folder}/cache"]
    run = combo.train(["corpus=folder", "corpus.units=subwords", *places, *keys])
    for system, splits in run.figures.items():
        size = sum(path.stat().st_size for path in (run.out / "systems" / system).iterdir())
        rates = [f"{split} {of['wer']:.2f} / {of['cer']:.2f}" for split, of in splits.items()]
        seconds = splits["test"]["cpu_seconds"]
        print(
            name, system, *rates, f"{size / 1e6:.1f} MB", f"{seconds:.1f} s", sep="\t", flush=True
        )
    return run


def true_words(corpus: Path, system: Recogniser) -> TrueWords:
    """Return the timed words of each recording of train."""
    cuts, words = combo.load_corpus(corpus).train, defaultdict(list)
    timings = system.align(cuts)
    for cut in cuts:
        words[cut.recording_id] += shift_words(timings[cut.id].written, cut.start)
    return words


def text_of(stretch: Stretch, words: TrueWords) -> str:
    """Return the words whose middles lie in a stretch."""
    recording, start, end = stretch
    return " ".join(w.text for w in words[recording] if start <= (w.start + w.end) / 2 < end)


def listed_stretches(run: Run) -> list[Stretch]:
    """Return the stretches in the ELAN files that a run has listed."""
    return [
        (path.stem, start / 1000, end / 1000)
        for path in sorted(run.out.glob("transcribe-next-*/*.eaf"))
        for start, end, _ in pympi.Elan.Eaf(str(path)).get_annotation_data_for_tier("utterances")
    ]


def random_stretches(stretches: Sequence[Stretch], seed: int) -> list[Stretch]:
    """Return as many random stretches as fit the minutes."""
    chosen, seconds_left = [], 60.0 * MINUTES
    for recording, start, end in random.Random(seed).sample(stretches, len(stretches)):
        if end - start <= seconds_left:
            chosen.append((recording, start, end))
            seconds_left -= end - start
    return chosen


def train_with(folder: Path, name: str, stretches: Sequence[Stretch], words: TrueWords) -> None:
    """Train on the first recordings, and on these stretches with their true words."""
    root = folder / f"corpus-{name}"
    if not root.exists():
        link(sorted((folder / "corpus").iterdir()), root)
        (root / "transcribe-next-1").mkdir()
        for audio in (folder / "untranscribed").iterdir():
            document = pympi.Elan.Eaf()
            document.add_linked_file(str(audio), mimetype="audio/*")
            document.rename_tier("default", "utterances")
            for stretch in (stretch for stretch in stretches if stretch[0] == audio.stem):
                start, end = (round(1000 * seconds) for seconds in stretch[1:])
                document.add_annotation("utterances", start, end, text_of(stretch, words))
            document.to_file(str(root / "transcribe-next-1" / f"{audio.stem}.eaf"))
    count = sum(len(text_of(stretch, words).split()) for stretch in stretches)
    print(name, f"{len(stretches)} stretches", f"{count} words", sep="\t")
    train(folder, name, *SAT, corpus=root.name)


def divide(corpus: Path, folder: Path) -> None:
    if not (folder / "corpus").exists():
        make_subset(corpus, RECORDINGS, folder)


def transcribe_next(corpus: Path, folder: Path, draws: str = "3") -> None:
    divide(corpus, folder)
    # All runs get the finest pieces, so that a lucky choice on dev is no part of the comparison.
    units._GRANULARITIES = units._GRANULARITIES[-1:]
    keys = [*SAT, f"corpus.untranscribed={folder}/untranscribed", "self_training.rounds=0"]
    first = train(folder, "first", *keys, f"self_training.next_minutes={MINUTES}")
    words = true_words(corpus, first.system)
    train_with(folder, "listed", listed_stretches(first), words)
    # Random stretches come from all that the run could list, less those that a person would skip.
    whole_list = listed_stretches(train(folder, "all", *keys, "self_training.next_minutes=1e6"))
    spoken = [stretch for stretch in whole_list if text_of(stretch, words)]
    for seed in range(int(draws)):
        train_with(folder, f"random{seed}", random_stretches(spoken, seed), words)


def student(corpus: Path, folder: Path, teacher: str | None = None) -> None:
    divide(corpus, folder)
    teacher = teacher or str(train(folder, "teacher", *TEACHER).out / "systems" / "encoder")
    train(folder, "alone", *NETWORK)
    keys = [f"corpus.untranscribed={folder}/untranscribed", f"teacher={teacher}"]
    train(folder, "student", *NETWORK, *BRIEFLY, *keys, "self_training.rounds=1")


def letters(corpus: Path, checkpoint: Path) -> None:
    splits, system, config = combo.load_corpus(corpus), combo.load(checkpoint), LettersConfig()
    sentences = [cut.supervisions[0].text.split() for cut in splits.train]
    sizes = (config.width, config.epochs, config.dropout)
    network = train_letters(sentences, system.vocabulary.spelling, *sizes, seed=0)
    for name, letter_lm in [("n-gram", None), ("letters", LetterLm(network, config.share))]:
        system.letter_lm = letter_lm
        system.tune(splits.dev, acoustic_scale=False)
        result = combo.evaluate(system, splits.dev)
        print(name, f"dev {result.wer:.2f} / {result.cer:.2f}", sep="\t")


if __name__ == "__main__":
    experiments = {"next": transcribe_next, "student": student, "letters": letters}
    if len(sys.argv) not in (4, 5) or sys.argv[1] not in experiments:
        sys.exit(__doc__)
    source, work = (Path(name).resolve() for name in sys.argv[2:4])
    experiments[sys.argv[1]](source, work, *sys.argv[4:])
