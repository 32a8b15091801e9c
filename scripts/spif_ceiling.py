"""Measure what a theta for each Gaussian could gain, if it were fitted to speech that is new.

    python scripts/spif_ceiling.py corpus=folder corpus.root=DIR out=DIR [KEY=VALUE ...]

No model and no LM has seen dev, so its posteriors are those of new speech. The systems named
oracle_* have thetas from the transcripts of all dev, and are scored on that same speech. Those
named half_* have thetas from every second speaker, and are scored on the others. All of them have
read dev's transcripts, so they serve for nothing but this measurement.
"""

import logging
import sys
from dataclasses import replace

import combo
from combo.config.paper_methods import ExponentialConfig
from combo.experiment.experiment import Experiment
from combo.experiment.results import references
from combo.features.dataset import Dataset
from combo.methods import exponential
from combo.papers.exponential import (
    Dirichlet,
    Exponential,
    ExponentialMixtures,
    Family,
    train_thetas,
)
from combo.system.tuning import Target
from combo.training.trainer import align_training_data

log = logging.getLogger("combo.spif_ceiling")

SETTINGS = "method=exponential method.posteriors=[spif] method.models=[tied] method.rivals=[]"


def run(experiment: Experiment, config: ExponentialConfig) -> None:
    """Run the method with a tied theta, and then evaluate the paper's models, fitted to dev."""
    exponential.run(experiment, config)
    tied = experiment.models["spif_tied_emllr"]
    emissions, joint = tied.emissions, tied.front_end
    assert isinstance(emissions, ExponentialMixtures)
    gaussians, theta = emissions.gaussians, emissions.theta.detach().max().item()
    model = tied.in_feature_space().replace(
        front_end=joint.columns(0, gaussians.dimension), emissions=gaussians
    )

    def evaluate_fitted(name: str, family: Family, data: Dataset) -> None:
        trainer = replace(experiment.trainer, data=data)
        aligned = align_training_data(trainer, model, best_path=True)
        (fitted,) = train_thetas(trainer, model, aligned, joint, [family], config.theta)
        experiment.evaluate(name, tied.replace(emissions=fitted))

    features, model2 = experiment.features, Exponential(config.max_theta)
    dev = features.precomputed("dev", joint).with_transcripts(features.transcripts("dev"))
    evaluate_fitted("oracle_model1", Dirichlet(emissions.classes, 0.0, theta), dev)
    evaluate_fitted("oracle_model2", model2, dev)

    speakers, held_out = sorted({utterance.speaker for utterance in dev.utterances}), {}
    for half in (0, 1):
        own = {cut.id for cut in dev.utterances if cut.speaker in speakers[half::2]}
        evaluate_fitted(f"half_{half}", model2, dev.subset(own))
        hypotheses = experiment.transcribe(f"half_{half}", "dev")
        held_out |= {name: words for name, words in hypotheses.items() if name not in own}
    target = Target(references(experiment.corpus.dev), "wer", experiment.corpus.spelling)
    log.info("Model 2, fitted to dev's other speakers: %.2f%% WER", target.rate_of(held_out))


if __name__ == "__main__":
    print(combo.train([*SETTINGS.split(), "method._target_=spif_ceiling.run", *sys.argv[1:]]))
