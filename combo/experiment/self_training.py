"""Self-training: one loop around any method, which lets it learn from untranscribed recordings.

The method first runs on the transcripts alone. In each round, the best system so far labels the
untranscribed speech, and the method runs again from its start with those labels beside the
transcripts. Its best system is kept if it gains on dev. Kaldi's ``semisup`` recipes make one such
round.
"""

import logging
from collections.abc import Callable
from statistics import fmean

from combo.checkpoints.loading import load
from combo.checkpoints.results_schema import RoundEntry, StoppedBy, UntranscribedEntry
from combo.checkpoints.runs import find_checkpoint
from combo.experiment.experiment import Experiment
from combo.experiment.labels import (
    Labelled,
    UntranscribedSpeech,
    hours_of,
    joined,
    learn_from,
    teacher_hypotheses,
)
from combo.experiment.results import record, references
from combo.experiment.scoreboard import Hypotheses
from combo.system.recogniser import Recogniser
from combo.system.tuning import Target

log = logging.getLogger(__name__)

_USUAL_MINUTES = 240.0
_MIN_GAIN = 0.5  # A round is kept if it saves this percentage of the errors on dev.


def self_train(
    experiment: Experiment, method: Callable[[Experiment], None], method_minutes: float | None
) -> None:
    """Run a method without ``corpus.untranscribed``, and then in rounds with it.

    Args:
        method: It trains and evaluates its systems on the experiment that it is given.
        method_minutes: The time that the method plans for, if it has such a setting.
    """
    config = experiment.config
    teacher = None if config.teacher is None else _open_teacher(experiment, config.teacher)
    speech = UntranscribedSpeech(experiment)  # Any fault of the folder shows before training.
    method(experiment)
    minutes = config.self_training.minutes or method_minutes or _USUAL_MINUTES
    rounds = _Rounds(experiment, speech, method, teacher, 60 * minutes)
    stopped_by = rounds.run()
    rounds.record(stopped_by)
    vocabulary = experiment.vocabulary if teacher is None else teacher.vocabulary
    speech.write_drafts(rounds.labelled, vocabulary)


class _Rounds:
    """The rounds of a run whose method has been trained on the transcripts alone.

    Args:
        seconds: The time on the clock that all the run's stages may take.

    Attributes:
        labelled: The latest labels of each part of the speech that there is time for.
    """

    def __init__(
        self,
        experiment: Experiment,
        speech: UntranscribedSpeech,
        method: Callable[[Experiment], None],
        teacher: Recogniser | None,
        seconds: float,
    ) -> None:
        self.labelled: dict[str, Hypotheses] = {}
        self._experiment = experiment
        self._speech = speech
        self._method = method
        self._teacher = teacher
        self._seconds = seconds
        self._first = experiment.leader
        self._selection = experiment.greedy_selection(self._first, _MIN_GAIN)
        self._entries: list[RoundEntry] = []
        self._teacher_rate = None if teacher is None else _dev_rate(experiment, teacher)

    def run(self) -> StoppedBy:
        """Make the rounds, and return what has ended them."""
        started = self._seconds_left()
        self._label_what_fits()
        for number in range(1, self._experiment.config.self_training.rounds + 1):
            if number > 1:
                if self._teacher_leads():
                    return "teacher"
                if self._seconds_left() < started - self._seconds_left():
                    return "minutes"
                started, self._teacher = self._seconds_left(), None
                for part in self.labelled:
                    self._label(part)
            if not self._train(number, self.labelled):
                return "dev"
        return "rounds"

    def record(self, stopped_by: StoppedBy) -> None:
        """Enter the rounds in the results, and say what came of them."""
        experiment, speech, result = self._experiment, self._speech, self._selection.best
        entry: UntranscribedEntry = {
            "recordings": speech.recordings,
            "hours": round(hours_of(speech.pieces(speech.parts)), 3),
            "left_out": {split: round(hours, 3) for split, hours in speech.left_out.items()},
            "first": self._first,
            "rounds": self._entries,
            "result": result,
            "stopped_by": stopped_by,
        }
        if self._teacher_rate is not None:
            entry["teacher_dev"] = self._teacher_rate
        record(experiment.out, untranscribed={experiment.run_id: entry})
        if self._entries:
            experiment.headline("untranscribed", self._first, [result])
        if self._entries and result == self._first:
            log.warning("The untranscribed speech has not helped on dev, so %s is kept.", result)

    def _label(self, part: str) -> None:
        if self._teacher is None:
            self.labelled[part] = self._experiment.transcribe(self._selection.best, part)
        else:
            self.labelled[part] = teacher_hypotheses(self._experiment, self._teacher, part)

    def _label_what_fits(self) -> None:
        """Label the parts in order, while there would still be time to train on them."""
        experiment, speech = self._experiment, self._speech
        costs = (experiment.training_cost(model) for model in experiment.models.values())
        pace = max((cost.wall_seconds for cost in costs), default=0.0) / experiment.hours
        for part in speech.parts:
            hours = experiment.hours + hours_of(speech.pieces([*self.labelled, part]))
            if len(self.labelled) >= 2 and self._seconds_left() < pace * hours:
                log.warning(
                    "There is time for only %.1f hours of the untranscribed speech. For more, "
                    "raise self_training.minutes.",
                    hours_of(speech.pieces(self.labelled)),
                )
                return
            self._label(part)

    def _train(self, number: int, labelled: Labelled) -> bool:
        """Run the method with these labels, and return whether its best system is kept."""
        experiment = self._experiment
        words = [word for found in joined(labelled).values() for word in found.words]
        hours = hours_of(self._speech.pieces(labelled))
        log.info("Round %d: training with %.2f model-labelled hours.", number, hours)
        view = learn_from(experiment, self._speech, labelled, str(number))
        self._method(view)
        name = f"{view.leader}_round{number}"
        experiment.adopt(name, view)
        confidences = [word.confidence for word in words if word.confidence is not None]
        entry = RoundEntry(
            labelled_by=self._selection.best if self._teacher is None else "teacher",
            hours=round(hours, 3),
            words=len(words),
            new_words=len(view.corpus.lexicon) - len(experiment.corpus.lexicon),
            confidence=round(fmean(confidences), 3) if confidences else None,
            system=name,
            kept=self._selection.offer(name),
        )
        self._entries.append(entry)
        return entry["kept"]

    def _teacher_leads(self) -> bool:
        """Return whether the teacher's labels are still likely to be the best that can be had."""
        best_rate = self._experiment.figures[self._selection.best]["dev"][self._experiment.rate]
        return self._teacher_rate is not None and self._teacher_rate <= best_rate

    def _seconds_left(self) -> float:
        """Return the time by the stages' recorded costs, so that a resumed run decides alike."""
        return self._seconds - self._experiment.total_cost().wall_seconds


def _dev_rate(experiment: Experiment, teacher: Recogniser) -> float:
    """Return the teacher's tuned error rate on dev."""
    corpus = experiment.corpus
    target = Target(references(corpus.dev), experiment.rate, corpus.spelling)
    rate = target.rate_of(teacher_hypotheses(experiment, teacher, "dev"))
    log.info("The teacher on dev: %.2f%% %s", rate, experiment.rate.upper())
    return rate


def _open_teacher(experiment: Experiment, checkpoint: str) -> Recogniser:
    folder = find_checkpoint(checkpoint)
    experiment.outputs.also_reading(folder)
    return load(folder, experiment.device, experiment.trainer.engine.name)
