"""The typed settings of each verb, against which Hydra checks ``configs/`` and the command line."""

import importlib
import pkgutil

from hydra.core.config_store import ConfigStore

import combo.methods.config


def verbs_with_settings() -> list[str]:
    return [name for _, name, _ in pkgutil.iter_modules(__path__) if name != "common"]


def schema(verb: str) -> type:
    """The dataclass of a verb's settings."""
    return getattr(importlib.import_module(f"{__name__}.{verb}"), f"{verb.title()}Config")


def register(verb: str) -> None:
    """Only that verb's schemas, since each takes Hydra a while."""
    store = ConfigStore.instance()
    store.store(f"{verb}_schema", schema(verb))
    if verb != "train":
        return
    for _, name, _ in pkgutil.iter_modules(combo.methods.config.__path__):
        module = importlib.import_module(f"combo.methods.config.{name}")
        if settings := getattr(module, f"{name.title().replace('_', '')}Config", None):
            store.store(f"{name}_schema", settings, package="method")
