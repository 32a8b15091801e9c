"""Hybrid networks in a run: their speech, and their training as a stage that TensorBoard shows."""

import copy
from dataclasses import dataclass, replace
from typing import Any

from combo.common import distributed
from combo.common.outputs import Outputs
from combo.experiment.experiment import Experiment
from combo.experiment.keys.stand_ins import stand_in
from combo.experiment.networks import write_curves
from combo.experiment.results import record
from combo.features.front_end import Feature, FrontEnd
from combo.system.first_pass import FirstPass
from combo.system.model import AcousticModel
from combo.training.hybrid.config import DescentConfig, LossConfig, MaskConfig
from combo.training.hybrid.known_pass import KnownPass
from combo.training.hybrid.learner import trained_parts
from combo.training.hybrid.rounds import History, time_epoch, train_network
from combo.training.trainer import Aligned, align_training_data


def best_paths(experiment: Experiment, source: AcousticModel) -> Aligned:
    return experiment.train("hybrid-alignment", align_training_data, source, best_path=True)


def first_pass(experiment: Experiment, source: AcousticModel, passes: int) -> FirstPass:
    """The frames of ``source``, adapted to each speaker by so many searches."""
    system = experiment.evaluator.tuner.untuned("first_pass", source)
    system.config = replace(system.config, adaptation_passes=passes)
    return FirstPass(system)


def for_training(experiment: Experiment, front_end: FrontEnd) -> FrontEnd:
    """With speakers adapted to their transcripts, in place of any first pass.

    That spares the searches, and keeps the language model and the beams out of the stages' keys.
    """

    def known(feature: Feature) -> Feature:
        if not isinstance(feature, FirstPass):
            return feature
        model = feature.system.model.in_feature_space()
        return KnownPass(model, best_paths(experiment, model.ml_model()).transforms)

    return front_end.reading(*map(known, front_end.extractors)).with_layers(*front_end.layers)


def trained(
    experiment: Experiment,
    name: str,
    model: AcousticModel,
    loss: LossConfig,
    masks: MaskConfig,
    config: DescentConfig,
) -> AcousticModel:
    """A copy of ``model``, whose network has learnt the phones that its source aligns."""
    weights, history = experiment.train(
        f"{name}-network",
        train_network,
        model.replace(front_end=for_training(experiment, model.front_end)),
        best_paths(experiment, model.ml_model()),
        loss,
        masks,
        config,
        report := _Board(experiment.outputs, name),
    )
    report(history)  # for a network that was in the cache
    model = copy.deepcopy(model)
    trained_parts(model, config).load_state_dict(weights)
    parameters = sum(each.numel() for each in model.emissions.parameters())
    curves = {key: [round(each[key], 6) for each in history] for key in history[0] if "mmi" in key}
    description = {"parameters": parameters, "epochs": config.epochs}
    record(experiment.out, hybrids={name: description}, curves={name: curves})
    return model


def seconds_per_epoch(
    experiment: Experiment,
    model: AcousticModel,
    loss: LossConfig,
    masks: MaskConfig,
    config: DescentConfig,
) -> float:
    """Of training ``model`` on this machine, as it was first measured."""
    learner = model.replace(front_end=for_training(experiment, model.front_end))
    aligned = best_paths(experiment, model.ml_model())
    return experiment.train("hybrid-pace", time_epoch, learner, aligned, loss, masks, config)


@dataclass(frozen=True)
class _Board:
    outputs: Outputs
    name: str

    def __call__(self, history: History) -> None:
        if distributed.is_leader():
            write_curves(self.outputs, self.name, history)


@stand_in.register
def _no_part_of_a_key(board: _Board, _: bool) -> list[Any]:
    return []
