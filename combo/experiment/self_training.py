"""Self-training: one loop around any method, which lets it learn from untranscribed recordings.

The method first runs on the transcripts alone. In each round, the best system so far labels some
untranscribed speech, and the method runs again from its start with those labels beside the
transcripts. Its best system is kept if it gains on dev. Kaldi's ``semisup`` recipes make one such
round.

A system that labels the speech which it was trained on tends to repeat its own errors, since its
LM has learnt them. So the rounds take turns on two halves: each trains on one, and its system
labels the other. A last round trains on both.
"""

import logging
from collections.abc import Callable, Collection, Sequence
from statistics import fmean

from combo.checkpoints.loading import load
from combo.checkpoints.results_schema import RoundEntry, StoppedBy, UntranscribedEntry
from combo.checkpoints.runs import find_checkpoint
from combo.experiment.active_learning import list_next
from combo.experiment.experiment import Experiment
from combo.experiment.labels import (
    UntranscribedSpeech,
    hours_of,
    joined,
    learn_from,
    teacher_hypotheses,
)
from combo.experiment.leaks import require_unseen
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
    list_next(experiment, speech.pieces(rounds.labelled), joined(rounds.labelled), vocabulary)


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
        self._teacher_rate: float | None = None
        self._pace = self._seconds_per_hour()
        self._parts = self._parts_that_fit()

    def run(self) -> StoppedBy:
        """Make the rounds, and return what has ended them."""
        if self._teacher is not None:
            self._teacher_rate = _dev_rate(self._experiment, self._teacher)
            for part in self._parts:
                self.labelled[part] = teacher_hypotheses(self._experiment, self._teacher, part)
            if self._rounds_left() and not self._train(self._parts, "teacher"):
                return "dev"
            if self._teacher_leads():
                return "teacher"
            if limit := self._limit(1, self._pace * self._hours(self._parts)):
                return limit
        stopped_by, unheard = self._take_turns()
        labeller = self._selection.best
        self._label([part for part in self._parts if part in unheard or part not in self.labelled])
        if self._rounds_left():
            self._train(self._parts, labeller)
        return stopped_by

    def record(self, stopped_by: StoppedBy) -> None:
        """Enter the rounds in the results, and say what came of them."""
        experiment, speech, result = self._experiment, self._speech, self._selection.best
        entry: UntranscribedEntry = {
            "recordings": speech.recordings,
            "hours": round(self._hours(speech.parts), 3),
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

    def _take_turns(self) -> tuple[StoppedBy, list[str]]:
        """Train on the halves in turn, while dev gains and a last round on both would still fit.

        Returns:
            What has ended the turns, and the half that the best system has not been trained on.
        """
        unheard, other = self._parts[0::2], self._parts[1::2]
        seconds = self._pace * self._hours(unheard)
        while other:
            # This round counts as one half, and the last as two.
            if limit := self._limit(2, 3 * seconds):
                return limit, unheard
            seconds_before = self._seconds_left()
            self._label(unheard)
            if not self._train(unheard, self._selection.best):
                break
            seconds = seconds_before - self._seconds_left()
            unheard, other = other, unheard
        return "dev", unheard

    def _label(self, parts: Sequence[str]) -> None:
        for part in parts:
            self.labelled[part] = self._experiment.transcribe(self._selection.best, part)

    def _train(self, parts: Sequence[str], labelled_by: str) -> bool:
        """Run the method with the labels of these parts, and return whether its system is kept."""
        labelled, number = {part: self.labelled[part] for part in parts}, len(self._entries) + 1
        experiment = self._experiment
        words = [word for found in joined(labelled).values() for word in found.words]
        hours = self._hours(parts)
        log.info("Round %d: training with %.2f model-labelled hours.", number, hours)
        view = learn_from(experiment, self._speech, labelled, str(number))
        self._method(view)
        name = f"{view.leader}_round{number}"
        experiment.adopt(name, view)
        confidences = [word.confidence for word in words if word.confidence is not None]
        entry = RoundEntry(
            labelled_by=labelled_by,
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

    def _limit(self, rounds: int, seconds: float) -> StoppedBy | None:
        """Return the limit, if any, that forbids so many more rounds, which take so long."""
        if self._rounds_left() < rounds:
            return "rounds"
        return "minutes" if self._seconds_left() < seconds else None

    def _seconds_per_hour(self) -> float:
        """Return what the first system has taken to train on an hour, and to decode one."""
        experiment = self._experiment
        costs = (experiment.training_cost(model) for model in experiment.models.values())
        training = max((cost.wall_seconds for cost in costs), default=0.0) / experiment.hours
        dev = experiment.figures[self._first]["dev"]
        return training + 3600 * dev["wall_seconds"] / dev["audio_seconds"]

    def _parts_that_fit(self) -> list[str]:
        """Return the first parts of the speech for which one round has time, and at least two."""
        parts = list(self._speech.parts)
        while len(parts) > 2 and self._pace * self._hours(parts) > self._seconds_left():
            parts.pop()
        if len(parts) < len(self._speech.parts):
            log.warning(
                "There is time for only %.1f hours of the untranscribed speech. For more, raise "
                "self_training.minutes.",
                self._hours(parts),
            )
        return parts

    def _hours(self, parts: Collection[str]) -> float:
        return hours_of(self._speech.pieces(parts))

    def _rounds_left(self) -> int:
        return self._experiment.config.self_training.rounds - len(self._entries)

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
    require_unseen(checkpoint, folder, experiment.corpus, experiment.config.corpus)
    return load(folder, experiment.device, experiment.trainer.engine.name)
