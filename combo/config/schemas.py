"""Find the class of settings of each verb and method, and register those with Hydra.

Hydra checks ``configs/`` and the command line against these classes, which it calls schemas. They
are imported only when they are asked for, since a verb should not wait for those of the others.
"""

import importlib

from hydra.core.config_store import ConfigStore

from combo.config.settings import Settings

VERB_SCHEMAS = {
    "align": "verbs.AlignConfig",
    "cache": "verbs.CacheConfig",
    "check": "verbs.CheckConfig",
    "compare": "compare.CompareConfig",
    "eval": "verbs.EvalConfig",
    "fuse": "fusion.FileFusionConfig",
    "gpu": "verbs.GpuConfig",
    "graph": "verbs.GraphConfig",
    "report": "verbs.ReportConfig",
    "restructure": "verbs.RestructureConfig",
    "score": "verbs.ScoreConfig",
    "search": "keyword_search.KeywordSearchConfig",
    "train": "verbs.TrainConfig",
    "transcribe": "verbs.TranscribeConfig",
}
METHOD_SCHEMAS = {
    "baseline": "methods.BaselineConfig",
    "discriminative": "methods.DiscriminativeConfig",
    "hybrid": "methods.HybridConfig",
    "pretrained": "methods.PretrainedConfig",
    "bagging": "paper_methods.BaggingConfig",
    "exponential": "paper_methods.ExponentialConfig",
    "feature_bootstrap": "paper_methods.FeatureBootstrapConfig",
    "tandem": "paper_methods.TandemConfig",
    "word_graph": "paper_methods.WordGraphConfig",
    "best": "best.BestConfig",
    "combine": "combine.CombineConfig",
}


def schema(verb: str) -> type[Settings]:
    """Return the class of a verb's settings."""
    return _imported(VERB_SCHEMAS[verb])


def method_schema(method: str) -> type[Settings]:
    """Return the class of the settings under ``method`` in ``combo train method=NAME``."""
    return _imported(METHOD_SCHEMAS[method])


def register(verb: str) -> None:
    """Give Hydra the schemas of one verb, and no others, since each takes it a while."""
    store = ConfigStore.instance()
    store.store(f"{verb}_schema", schema(verb))
    if verb == "train":
        for method in METHOD_SCHEMAS:
            store.store(f"{method}_schema", method_schema(method), package="method")


def _imported(name: str) -> type[Settings]:
    module, _, settings = name.partition(".")
    return getattr(importlib.import_module(f"combo.config.{module}"), settings)
