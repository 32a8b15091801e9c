"""The typed settings against which Hydra checks ``configs/`` and the command line."""

from hydra.core.config_store import ConfigStore

from combo.config import methods, paper_methods, verbs

_VERBS = {
    "align": verbs.AlignConfig,
    "cache": verbs.CacheConfig,
    "check": verbs.CheckConfig,
    "eval": verbs.EvalConfig,
    "fuse": verbs.FuseConfig,
    "gpu": verbs.GpuConfig,
    "graph": verbs.GraphConfig,
    "report": verbs.ReportConfig,
    "restructure": verbs.RestructureConfig,
    "score": verbs.ScoreConfig,
    "train": verbs.TrainConfig,
    "transcribe": verbs.TranscribeConfig,
}
_METHODS = {
    "baseline": methods.BaselineConfig,
    "discriminative": methods.DiscriminativeConfig,
    "hybrid": methods.HybridConfig,
    "pretrained": methods.PretrainedConfig,
    "bagging": paper_methods.BaggingConfig,
    "best": paper_methods.BestConfig,
    "exponential": paper_methods.ExponentialConfig,
    "feature_bootstrap": paper_methods.FeatureBootstrapConfig,
    "tandem": paper_methods.TandemConfig,
    "word_graph": paper_methods.WordGraphConfig,
}


def verbs_with_settings() -> list[str]:
    return list(_VERBS)


def schema(verb: str) -> type:
    """The dataclass of a verb's settings."""
    return _VERBS[verb]


def register(verb: str) -> None:
    """Only that verb's schemas, since each takes Hydra a while."""
    store = ConfigStore.instance()
    store.store(f"{verb}_schema", schema(verb))
    if verb == "train":
        for name, settings in _METHODS.items():
            store.store(f"{name}_schema", settings, package="method")
