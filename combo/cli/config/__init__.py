"""The typed settings of each verb, against which Hydra checks ``configs/`` and the command line."""

import importlib
import pkgutil

from hydra.core.config_store import ConfigStore

import combo.methods.config


def register(verb: str) -> None:
    """Only that verb's schemas, since each takes Hydra a while."""
    store, settings = ConfigStore.instance(), importlib.import_module(f"{__name__}.{verb}")
    store.store(f"{verb}_schema", getattr(settings, f"{verb.title()}Config"))
    if verb != "train":
        return
    for _, name, _ in pkgutil.iter_modules(combo.methods.config.__path__):
        module = importlib.import_module(f"combo.methods.config.{name}")
        if schema := getattr(module, f"{name.title().replace('_', '')}Config", None):
            store.store(f"{name}_schema", schema, package="method")
