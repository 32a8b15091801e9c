"""Modules of earlier releases that have moved. A program may still import them by the old name."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "checkpoint": "checkpoints.loading",
    "comparison": "papers.word_graph.ranking",
    "corpus.audio_folder": "corpus.discovery.audio_folder",
    "corpus.estimation": "corpus.ngrams.estimation",
    "corpus.sources": "corpus.sound.sources",
    "corpus.words": "corpus.orthography.words",
    "emissions.codebooks": "papers.word_graph.codebooks",
    "emissions.discrete": "papers.word_graph.discrete",
    "emissions.discrete_kernels": "papers.word_graph.discrete_kernels",
    "emissions.exponential": "papers.exponential.mixtures",
    "emissions.families": "papers.exponential.families",
    "emissions.merge_kernels": "papers.bagging.merge_kernels",
    "emissions.merging": "papers.bagging.merging",
    "emissions.refinement": "papers.bagging.refinement",
    "features.derived": "features.front_end",
    "features.extractor": "features.extractors.base",
    "features.frequency_axis": "features.extractors.frequency_axis",
    "features.gammatone": "features.extractors.gammatone",
    "features.linear_prediction": "features.extractors.linear_prediction",
    "features.mfcc": "features.extractors.mfcc",
    "features.network": "papers.tandem.network",
    "features.posteriors": "papers.exponential.posteriors",
    "features.sparse": "papers.exponential.elastic_net",
    "features.voicing": "features.extractors.voicing",
    "fusion.second_pass": "papers.word_graph.second_pass",
    "graphs.product_tree": "papers.exponential.product_tree",
    "restructuring": "papers.bagging.shrinking",
    "search.segments": "papers.word_graph.segments",
    "system.anchors": "timing.anchors",
    "system.fmllr": "system.adaptation.fmllr",
    "system.mllr": "system.adaptation.mllr",
    "system.timing": "timing.transcripts",
    "training.adaptation": "training.gaussian.adaptation",
    "training.bagging": "papers.bagging.subsets",
    "training.bagging_config": "papers.bagging.config",
    "training.classifier": "papers.tandem.classifier",
    "training.clustering": "training.gaussian.pooled_likelihood",
    "training.criteria": "training.discriminative.criteria",
    "training.discrete": "papers.word_graph.training",
    "training.exponential": "papers.exponential.training",
    "training.feature_space": "training.discriminative.feature_space",
    "training.frame_targets": "papers.tandem.frame_targets",
    "training.initialisation": "training.gaussian.initialisation",
    "training.losses": "training.discriminative.losses",
    "training.projections": "training.gaussian.projections",
    "training.restructuring": "papers.bagging.restructuring",
    "training.retraining": "training.gaussian.retraining",
    "training.sequence": "training.discriminative.model_space",
    "training.sizes": "training.gaussian.sizes",
    "training.stages": "training.gaussian.stages",
    "training.stream_weights": "papers.feature_bootstrap.stream_weights",
    "training.supervision": "training.discriminative.supervision",
    "training.tandem": "papers.tandem.features",
    "training.tying": "training.gaussian.tying",
    "training.validation": "training.discriminative.validation",
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:  # type: ignore[override]
        package, _dot, module = name.partition(".")
        return ModuleSpec(name, self) if package == "combo" and module in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__
        sys.modules[old] = importlib.import_module(f"combo.{MOVED[old.removeprefix('combo.')]}")
