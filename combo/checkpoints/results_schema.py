"""The schema of ``results.json``, format 1, which ``docs/runs.md`` describes for users.

``experiment.results`` writes the file. The report reads it, and so does ``runs`` to find a run's
best checkpoint. A key is optional (``total=False``) if not every entry has it, or if an earlier
combo did not write it, so a reader must do without it. Error rates are in percent, and an interval
is a list of its two ends, at 95% confidence.
"""

from typing import Any, Literal, TypedDict

RESULTS_FILE = "results.json"
RESULTS_FORMAT = 1

Rate = Literal["wer", "cer"]
RATES: tuple[Rate, ...] = ("wer", "cer")


class CostEntry(TypedDict):
    """The time that some work took."""

    cpu_seconds: float
    wall_seconds: float


# One of these keys is a Python keyword, which the class syntax does not allow.
WordErrorsEntry = TypedDict(
    "WordErrorsEntry",
    {"wer": float, "errors": int, "words": int, "sub": int, "del": int, "ins": int},
)


class _RequiredFigures(WordErrorsEntry, CostEntry):
    interval: list[float]
    audio_seconds: float


class SplitFigures(_RequiredFigures, total=False):
    """A system's errors on one split, and the time that decoding took from the audio."""

    resampled: str  # The unit of the interval's bootstrap: speakers, recordings or utterances.
    cer: float
    character_errors: int
    characters: int


class CalibrationEntry(TypedDict):
    """The line that calibrates confidences, and their normalised cross entropy on dev."""

    slope: float
    offset: float
    nce_before: float
    nce_after: float


class ModelEntry(TypedDict, total=False):
    """What a system is made of. A fusion also has its arguments here, under their own names."""

    corpus: str
    synthetic_speech: bool
    engine: str
    units: str
    gaussians: int
    training: CostEntry  # The cost of all the stages that led to the system.
    tuned_rate: Rate
    run: str  # The key of its run in ``runs`` and ``corpora``.
    dev_text: str  # A hash of the transcripts of dev, which tells corpora apart.

    # A single system has these.
    states: int
    graph_states: int
    graph_arcs: int
    acoustic_scale: float

    # A system that reads its words from one lattice has these.
    lm_weight: float
    insertion_penalty: float

    # A combination has some of these.
    members: list[str]
    fusion: str
    judges: list[str]  # The members that rescore a union of word graphs.
    adapts_to: str

    # The systems of ``method=combine`` have these. Only a member has a source.
    source: str
    calibration: CalibrationEntry

    evaluated_by: list[str]  # The ledger's names for the ``combo eval`` that entered the system.


class _RequiredDifference(TypedDict):
    wer: float
    interval: list[float]
    probability_of_improvement: float


class DifferenceEntry(_RequiredDifference, total=False):
    """A system's error rates less those of a baseline, in points, from a paired bootstrap.

    A gain is the share of the baseline's errors that are gone, in percent.
    """

    gain: float
    gain_interval: list[float]
    cer: float
    cer_interval: list[float]
    cer_gain: float
    cer_gain_interval: list[float]


class MethodEntry(TypedDict):
    """The names of a method's baseline and of its best system on dev."""

    baseline: str
    result: str
    differences: dict[str, dict[str, DifferenceEntry]]  # By system and split.


class ChoiceEntry(TypedDict, total=False):
    """The tuned error rate on dev of each candidate for a choice, and the index of the best."""

    settings: list[Any]  # Iterations have none.
    dev_wer: list[float]
    dev_cer: list[float]
    chosen: int


_RequiredStep = TypedDict("_RequiredStep", {"from": str, "kept": bool, "dev": DifferenceEntry})


class StepEntry(_RequiredStep, total=False):
    """A step of a greedy selection: where it started, whether it was kept, and the differences."""

    test: DifferenceEntry  # A step within a round of self-training has none.


class NetworkEntry(TypedDict):
    """A frame classifier: its sizes, the measures of each epoch, and the epoch that was kept."""

    inputs: int
    classes: int
    parameters: int
    epochs: list[dict[str, float]]
    chosen: int


class HybridEntry(TypedDict):
    """The size of a hybrid network, and how long it was trained."""

    parameters: int
    epochs: float | None


class EncoderEntry(TypedDict):
    """The layers of a pretrained encoder that were chosen, and the probe's frame accuracies."""

    model: str | None
    layers: list[int]
    accuracies: list[float]


class MismatchEntry(TypedDict):
    """The phoneme mismatch rate of two systems on dev, and its rank from the highest."""

    rate: float
    rank: int


class _RequiredRun(TypedDict):
    config: dict[str, Any]
    seed: int | None
    processes: int
    threads: int
    platform: str
    versions: dict[str, str]
    commit: str | None


class RunEntry(_RequiredRun, total=False):
    """What it takes to repeat a run."""

    name: str  # That of its file in ``configs/``, and of its folder in ``tensorboard/``.


class OverlapEntry(TypedDict):
    """What a split shares with training, as the fields of ``corpus.overlap.Overlap``."""

    utterances: int
    audio: int
    audio_left_out: int
    sentences: int
    speakers: int | None
    words: int
    words_of_sentences: int


class CorpusEntry(TypedDict, total=False):
    """What may limit the systems of a run."""

    # These are written when the run begins.
    training_hours: float
    dev_words: int
    unknown_words: int  # The words of dev that the lexicon or the language model lacks.
    shared: dict[str, OverlapEntry]  # By split.
    few_phrases: int | None

    # These are written when it ends. The last three count training utterances.
    mixed_folders: int
    utterances: int
    unaligned: int
    poor_fits: int


# What has ended the rounds of self-training: no gain, a limit, or a teacher that is still ahead.
StoppedBy = Literal["dev", "rounds", "minutes", "teacher"]


class RoundEntry(TypedDict):
    """One round of self-training: the model-labelled speech that it had, and what came of it."""

    labelled_by: str  # The name of a system of the run, or "teacher".
    hours: float
    words: int
    new_words: int  # The distinct words that the labels added to the lexicon.
    confidence: float | None  # The mean over the words, if the labels have any.
    system: str
    kept: bool


class UntranscribedEntry(TypedDict, total=False):
    """What a run has made of ``corpus.untranscribed``."""

    recordings: int
    hours: float  # Of the speech that may be trained on.
    left_out: dict[str, float]  # The hours that hold audio of each of the corpus's splits.
    first: str  # The best system of the transcripts alone.
    teacher_dev: float  # The teacher's tuned error rate on dev.
    rounds: list[RoundEntry]
    result: str  # The best system that was kept, which is ``first`` if no round was.
    stopped_by: StoppedBy


class OptionalSections(TypedDict, total=False):
    """The sections that a file has only once a run has written to them."""

    models: dict[str, ModelEntry]  # By system.
    methods: dict[str, MethodEntry]
    iterations: dict[str, ChoiceEntry]
    sweeps: dict[str, ChoiceEntry]
    steps: dict[str, StepEntry]  # By system.
    networks: dict[str, NetworkEntry]
    hybrids: dict[str, HybridEntry]
    encoders: dict[str, EncoderEntry]
    frame_accuracy: dict[str, dict[str, float]]  # By source of posteriors and split.
    mismatch: dict[str, MismatchEntry]  # By pair of systems, as ``A+B``.
    stages: dict[str, CostEntry]
    curves: dict[str, dict[str, list[float]]]  # By stage, measure and iteration.
    runs: dict[str, RunEntry]  # The latest is last.
    corpora: dict[str, CorpusEntry]  # By run.
    untranscribed: dict[str, UntranscribedEntry]  # By run.


class Results(OptionalSections):
    """The whole of ``results.json``."""

    format: int
    systems: dict[str, dict[str, SplitFigures]]  # By system and split.


def model_entry(results: Results, name: str) -> ModelEntry:
    """Return what the results say of a system's model, which may be nothing."""
    return results.get("models", {}).get(name, {})


def difference_interval(difference: DifferenceEntry, rate: Rate) -> list[float]:
    """Return the interval of a difference in one of the two error rates, in points."""
    return difference["cer_interval"] if rate == "cer" else difference["interval"]
