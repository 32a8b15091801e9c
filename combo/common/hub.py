"""Downloads from the Hugging Face Hub, for encoders and checkpoints, and the causes of failure.

``huggingface_hub`` does the work and keeps the cache. It is imported only when a model is asked of
the Hub, so that a local folder needs neither the library nor a network.
"""

import errno
import importlib.util
import logging
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from combo.common.errors import ComboError, require

log = logging.getLogger(__name__)

HUB_PREFIX = "hf://"  # A name that starts with this is on the Hub, and is no path.
ANSWER_SECONDS = 10  # A Hub that has not answered a first request by then is out of reach.

HTTP_ADVICE = {
    401: "the Hugging Face Hub wants a valid login, as it also does for a name that it does "
    "not know. Check the name. For a private or gated model, run: hf auth login",
    403: "the Hugging Face Hub denies you access. Accept the model's terms on its page, and "
    "check that your token may read it.",
    404: "the Hugging Face Hub shows no such model. Check its name. For a private one, run: "
    "hf auth login",
    429: "the Hugging Face Hub has had too many requests. Wait a few minutes. For a higher "
    "limit, run: hf auth login",
}
_DISK_ERRORS = frozenset(
    {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC, errno.EDQUOT}
    | {errno.ENOTDIR, errno.EEXIST}
)


class HubUnreachable(ComboError):
    """An error for a Hub that gave no answer, so that the model may yet have the file."""


@dataclass(frozen=True)
class HubModel:
    """A model's repository on the Hub, from which single files are downloaded.

    Args:
        name: ``owner/name``, with any ``hf://`` before it and any ``@revision`` after it.
        first_file: The file that every model of this kind has, and that is asked for first.
        patterns: The names of all the files that may be needed, for advice to the user.
    """

    name: str
    first_file: str
    patterns: Sequence[str]

    @property
    def repository(self) -> str:
        """Return the id alone, as ``owner/name``."""
        return self.name.removeprefix(HUB_PREFIX).partition("@")[0]

    @property
    def revision(self) -> str | None:
        """Return the branch, tag or commit that the name gives, if it gives one."""
        return self.name.partition("@")[2] or None

    def download(self, file: str, commit: str | None = None) -> Path | None:
        """Return the path of a file in the cache, or None if the model has no such file.

        Args:
            file: It is downloaded unless the cache has its latest version. If the Hub does not
                answer, any version in the cache serves.
            commit: The commit to take it from, in place of the name's revision.

        Raises:
            ComboError: The file could not be downloaded. The message says why, and what to do.
        """
        require_client(f"{self.name} is no folder, and to look for it on the Hugging Face Hub")
        from huggingface_hub import (
            _CACHED_NO_EXIST,
            errors,
            hf_hub_download,
            try_to_load_from_cache,
        )

        revision, cached = commit or self.revision, None
        try:
            cached = try_to_load_from_cache(self.repository, file, revision=revision)
            if file == self.first_file and not isinstance(cached, str):
                self._require_answer()
            return Path(hf_hub_download(self.repository, file, revision=revision))
        except errors.RemoteEntryNotFoundError:
            return None
        except errors.HFValidationError:
            raise ComboError(
                f"{self.name} is no folder, and no id such as openai/whisper-base."
            ) from None
        except errors.RevisionNotFoundError as error:
            raise ComboError(
                f"{self.repository} has no revision {revision} on the Hugging Face Hub."
            ) from error
        except Exception as error:  # The client lets those of its HTTP library through.
            log.debug("Downloading %s of %s: %r", file, self.name, error)
            # A mirror may not say what it lacks. If that is the model, the first file has shown it.
            if http_status(error) == 404 and file != self.first_file:
                return None
            # The client notes, while it has a network, which files a model lacks.
            if cached is _CACHED_NO_EXIST:
                return None
            # It falls back on the cache by itself, but not if a proxy has failed.
            if isinstance(cached, str) and http_status(error) is None and not _disk_error(error):
                return Path(cached)
            raise self._download_error(error, file) from error

    def _require_answer(self) -> None:
        """Raise the client's error if the Hub is out of reach, as a download tries for minutes."""
        from huggingface_hub import get_hf_file_metadata, hf_hub_url

        url = hf_hub_url(self.repository, self.first_file, revision=self.revision)
        try:
            get_hf_file_metadata(url, timeout=ANSWER_SECONDS)
        except Exception as error:
            if http_status(error) is None:
                raise

    def _download_error(self, error: Exception, file: str) -> ComboError:
        """Return the error for a failed download, with the advice that fits its cause."""
        from huggingface_hub import constants

        failed = f"{self.name} is no folder, and its {file} could not be downloaded"
        if cause := _disk_error(error):
            return ComboError(
                f"{failed}: the cache {constants.HF_HUB_CACHE} cannot be written "
                f"({cause.strerror}). Set HF_HUB_CACHE to a folder that can be, and that has room."
            )
        status = http_status(error)
        if status in HTTP_ADVICE:
            return ComboError(f"{failed} (HTTP {status}): {HTTP_ADVICE[status]}")
        elsewhere = f"on another machine, run: {self._download_command()}, and give that folder."
        if status is not None and status >= 400:
            return HubUnreachable(
                f"{failed} (HTTP {status}): the Hugging Face Hub failed. Try later. Or, {elsewhere}"
            )
        if constants.HF_HUB_OFFLINE:
            return HubUnreachable(
                f"{failed}, since HF_HUB_OFFLINE is set. Unset it. Or, {elsewhere}"
            )
        return HubUnreachable(
            f"{failed} from the Hugging Face Hub ({type(error).__name__}). Check the name and the "
            f"network. Or, {elsewhere}"
        )

    def _download_command(self) -> str:
        """Return the command that downloads the same revision into a folder."""
        words = ["hf", "download", self.repository]
        if self.revision:
            words += ["--revision", self.revision]
        for pattern in self.patterns:
            words += ["--include", pattern]
        return shlex.join([*words, "--local-dir", "FOLDER"])


def require_client(purpose: str) -> None:
    """Raise :class:`ComboError` if ``huggingface_hub`` is missing. ``purpose`` starts its text."""
    require(
        importlib.util.find_spec("huggingface_hub"),
        f"{purpose}, combo needs a library. Run: pip install huggingface_hub",
    )


def http_status(error: Exception) -> int | None:
    """Return the HTTP status behind an error of the client, if there was an answer."""
    for cause in _causes(error):
        response = getattr(cause, "response", None)
        if response is not None:
            return response.status_code
    return None


def _disk_error(error: Exception) -> OSError | None:
    """Return the cause of an error that lies with the disk, if there is one."""
    for cause in _causes(error):
        if isinstance(cause, OSError) and cause.errno in _DISK_ERRORS:
            # A firewall denies permission too, but names no file.
            is_firewall = cause.errno in (errno.EACCES, errno.EPERM) and cause.filename is None
            if not is_firewall:
                return cause
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__
