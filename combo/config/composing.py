"""Put a verb's settings together from the words of its command line, without being a Hydra app.

``combo.train`` and ``--help`` need this. Hydra's ``compose`` works through singletons that belong
to whichever app is running, which may be the user's own. So this module calls the loader behind
it, and puts back the little that the loader needs changed.
"""

import argparse
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from hydra.version import VersionBase, setbase
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import OmegaConfBaseException

from combo.common.errors import ComboError, require
from combo.config.overrides import quote_arguments, to_dataclass
from combo.config.schemas import register

# These are the settings of Hydra's own that mean something outside an app.
_USABLE_HYDRA_KEYS = ("hydra.searchpath", "hydra.verbose")

_lock = threading.RLock()


class Command(NamedTuple):
    """The words of a command line, sorted by what they are for."""

    overrides: list[str]  # as ``key=value``
    config_dir: str | None = None  # a folder of the user's own configs
    config_name: str | None = None  # the config to start from, in place of the verb's
    other_words: Sequence[str] = ()

    @staticmethod
    def parse(words: Sequence[str]) -> "Command":
        """Sort the words. Of Hydra's flags, only two change settings.

        >>> Command.parse(["seed=1", "-cd", "conf", "-m"])
        Command(overrides=['seed=1'], config_dir='conf', config_name=None, other_words=['-m'])
        """
        parser = _Parser(add_help=False, allow_abbrev=False)
        parser.add_argument("--config-dir", "-cd")
        parser.add_argument("--config-name", "-cn")
        flags, rest = parser.parse_known_args(words)
        overrides = [word for word in rest if _is_override(word)]
        others = [word for word in rest if not _is_override(word)]
        return Command(overrides, flags.config_dir, flags.config_name, others)


class Composed(NamedTuple):
    """A verb's settings before they are checked, and those of Hydra itself."""

    settings: DictConfig
    hydra: DictConfig


def compose(verb: str, command: Command) -> Composed:
    """Return the config of a command whose overrides have been quoted.

    Raises:
        ComboError: A word cannot be read, or names a key or a config that does not exist.
    """
    search_path = create_config_search_path("pkg://combo.configs")
    if command.config_dir is not None:
        folder = Path(command.config_dir).expanduser().absolute()
        require(folder.is_dir(), f"--config-dir needs a folder, and {folder} is none.")
        search_path.prepend("command-line", f"file://{folder}", SearchPathQuery("schema"))
    with _borrowing_hydra():
        ConfigStore.instance().repo.update(_schemas(verb))
        try:
            settings = ConfigLoaderImpl(search_path).load_configuration(
                command.config_name or verb, command.overrides, RunMode.RUN, from_shell=False
            )
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
            raise ComboError(_explanation(error)) from error
    with open_dict(settings):
        hydra = settings.pop("hydra")
    return Composed(settings, hydra)


def single_job(verb: str, words: Sequence[str]) -> tuple[Any, list[str]]:
    """Return the checked settings of ``combo VERB WORDS``, and the loggers of ``hydra.verbose``.

    Raises:
        ComboError: A setting is wrong, or the words ask for what only the command can do.
    """
    command = Command.parse(quote_arguments(words, verb))
    for word in command.other_words:
        require(not word.startswith("-"), f"{word} works only in the command combo {verb}.")
        raise ComboError(f"{word!r} is no setting. Give each as key=value, in a text of its own.")
    with _borrowing_hydra():
        settings, hydra = compose(verb, command)
        for word in hydra.overrides.hydra:
            key = word.partition("=")[0].lstrip("+")
            require(key in _USABLE_HYDRA_KEYS, f"{key} works only in the command combo {verb}.")
        require(hydra.mode != RunMode.MULTIRUN, f"Only the command combo {verb} runs a sweep.")
        return to_dataclass(settings), _verbose_loggers(hydra.verbose)


class _Parser(argparse.ArgumentParser):
    """A parser that raises an error, where argparse's own would end the program."""

    def error(self, message: str) -> NoReturn:
        raise ComboError(message)


@cache
def _schemas(verb: str) -> dict[str, Any]:
    """Return a verb's schemas as Hydra's store holds them, which takes a while to work out."""
    with _borrowing_hydra():
        store = ConfigStore.instance()
        store.repo = {}
        register(verb)
        return store.repo


def _is_override(word: str) -> bool:
    return word.startswith("~") or ("=" in word and not word.startswith("-"))


def _verbose_loggers(verbose: Any) -> list[str]:
    if OmegaConf.is_list(verbose):
        return list(verbose)
    if isinstance(verbose, str):
        return [verbose]
    return ["combo"] if verbose else []


def _explanation(error: Exception) -> str:
    """Return Hydra's message without its search path, and with the reason for a refused value."""
    if isinstance(error, OverrideParseException):
        return f"{error.override} cannot be read: {error.message}"
    lines = [str(error).partition("\nConfig search path")[0].strip()]
    if isinstance(error.__cause__, OmegaConfBaseException):
        lines.append(str(error.__cause__).splitlines()[0])
    return "\n".join(filter(None, lines))


@contextmanager
def _borrowing_hydra() -> Iterator[None]:
    """Lend the block a store for schemas, Hydra's resolvers, and the rules of version 1.3."""
    with _lock:
        Plugins.instance()  # Hydra's plugins register their configs only once, so those must stay.
        store, version = ConfigStore.instance(), VersionBase.instance()
        configs, base, resolvers = store.repo, version.version_base, BaseContainer._resolvers
        store.repo, BaseContainer._resolvers = dict(configs), dict(resolvers)
        try:
            setbase("1.3")
            setup_globals()
            yield
        finally:
            store.repo, version.version_base, BaseContainer._resolvers = configs, base, resolvers
