"""Finds a model's files in a folder or on the Hugging Face Hub, and explains a failed download."""

import errno
import logging
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from combo.common.errors import ComboError, require

log = logging.getLogger(__name__)

_WITH_LANGUAGE = re.compile(r"(.+):([A-Za-z][\w-]*)")
_OF_THE_DISK = frozenset(
    {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT}
    | {errno.ENOTDIR, errno.EEXIST}
)


class Unreachable(ComboError):
    """The Hub gave no answer, so it is not known whether the model has the file."""


class Source(NamedTuple):
    """A folder, an id or ``id@revision``, and the language of the adapter to load, if any."""

    model: str
    language: str | None = None

    @staticmethod
    def parse(text: str) -> "Source":
        """Split off a ``:language``, unless it is part of a folder's name."""
        match = _WITH_LANGUAGE.fullmatch(text)
        if match is None or Path(text).expanduser().exists():
            return Source(text)
        return Source(match[1], match[2])

    def find(self, file: str) -> Path | None:
        """Return one of the model's files on this machine, or None if it has no such file."""
        folder = Path(self.model).expanduser()
        if folder.is_dir():
            return folder / file if (folder / file).is_file() else None
        require(
            not folder.exists(),
            f"{self.model} is a file. Give the folder that has its config.json.",
        )
        return _download(self.model, file)


def _download(model: str, file: str) -> Path | None:
    from huggingface_hub import _CACHED_NO_EXIST, errors, hf_hub_download, try_to_load_from_cache

    name, _, revision = model.partition("@")
    try:
        return Path(hf_hub_download(name, file, revision=revision or None))
    except errors.RemoteEntryNotFoundError:
        return None
    except errors.HFValidationError:
        raise ComboError(f"{model} is no folder, and no id such as openai/whisper-base.") from None
    except errors.RevisionNotFoundError as error:
        raise ComboError(f"{name} has no revision {revision} on the Hugging Face Hub.") from error
    except Exception as error:  # the client lets those of its HTTP library through
        log.debug("Downloading %s of %s: %r", file, model, error)
        # A mirror may not say what it lacks. If that is the model, config.json has shown it.
        if _status(error) == 404 and file != "config.json":
            return None
        # The client notes, while it has a network, which files a model lacks.
        if try_to_load_from_cache(name, file, revision=revision or None) is _CACHED_NO_EXIST:
            return None
        raise _explained(error, model, file) from error


def _explained(error: Exception, model: str, file: str) -> ComboError:
    """Return the error for a failed download, with the advice that fits its cause."""
    from huggingface_hub import constants

    failed = f"{model} is no folder, and its {file} could not be downloaded"
    for cause in _causes(error):
        if isinstance(cause, OSError) and cause.errno in _OF_THE_DISK and _is_of_a_file(cause):
            return ComboError(
                f"{failed}: the cache {constants.HF_HUB_CACHE} cannot be written "
                f"({cause.strerror}). Set HF_HUB_CACHE to a folder that can be, and that has room."
            )
    status = _status(error)
    elsewhere = f"on another machine, run: {_command(model)}, and give that folder."
    causes = {
        401: "the Hugging Face Hub wants a valid login, as it also does for a name that it does "
        "not know. Check the name. For a private or gated model, run: hf auth login",
        403: "the Hugging Face Hub denies you access. Accept the model's terms on its page, and "
        "check that your token may read it.",
        404: "the Hugging Face Hub shows no such model. Check its name. For a private one, run: "
        "hf auth login",
        429: "the Hugging Face Hub has had too many requests. Wait a few minutes. For a higher "
        "limit, run: hf auth login",
    }
    if status in causes:
        return ComboError(f"{failed} (HTTP {status}): {causes[status]}")
    if status is not None and status >= 400:
        return Unreachable(
            f"{failed} (HTTP {status}): the Hugging Face Hub failed. Try later. Or, {elsewhere}"
        )
    if constants.HF_HUB_OFFLINE:
        return Unreachable(f"{failed}, since HF_HUB_OFFLINE is set. Unset it. Or, {elsewhere}")
    return Unreachable(
        f"{failed} from the Hugging Face Hub ({type(error).__name__}). Check the name and the "
        f"network. Or, {elsewhere}"
    )


def _status(error: Exception) -> int | None:
    """Return the HTTP status behind an error, if there was an answer."""
    responses = (getattr(cause, "response", None) for cause in _causes(error))
    return next((each.status_code for each in responses if each is not None), None)


def _is_of_a_file(error: OSError) -> bool:
    """A firewall denies permission too, but names no file."""
    return error.filename is not None or error.errno not in (errno.EACCES, errno.EPERM)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _command(model: str) -> str:
    """Return the command that downloads the same revision into a folder."""
    name, _, revision = model.partition("@")
    words = ["hf", "download", name, *(["--revision", revision] if revision else [])]
    for pattern in ("*.json", "*.safetensors", "pytorch_model*.bin"):
        words += ["--include", pattern]
    return shlex.join([*words, "--local-dir", "FOLDER"])
