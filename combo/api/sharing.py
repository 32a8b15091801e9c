"""``combo.upload``: put a checkpoint and its model card on the Hugging Face Hub.

The checkpoint is saved anew into an empty folder, and only that goes up, so nothing that lies
beside the original can follow it. What combo refuses, it refuses before any file is sent.
"""

import logging
import re
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from combo.api.evaluation import Evaluation
from combo.api.model_card import ModelCard, Scores
from combo.api.training import Run
from combo.checkpoints.contents import require_no_secrets, sensitive_contents
from combo.checkpoints.hub_ids import REPOSITORY
from combo.checkpoints.loading import read_checkpoint
from combo.checkpoints.results_schema import model_entry
from combo.checkpoints.runs import find_checkpoint
from combo.common.errors import ComboError, require
from combo.common.hub import (
    ANSWER_SECONDS,
    HTTP_ADVICE,
    HUB_PREFIX,
    HubModel,
    http_status,
    require_client,
)
from combo.common.outputs import Outputs
from combo.common.storage import fingerprint
from combo.experiment.results import read_results
from combo.system.recogniser import Recogniser
from combo.system.saving import CHECKPOINT

if TYPE_CHECKING:
    from huggingface_hub import HfApi, ModelInfo

log = logging.getLogger(__name__)

_CARD = "README.md"
_SPARE_CARD = "combo-card.md"  # The new card goes here if it cannot go into an edited one.
# combo deletes files of these names that a new upload does not have, and never any others.
_OWN_FILES = re.compile(rf"system-[0-9a-f]{{16}}\.safetensors|{re.escape(_SPARE_CARD)}")
_LANGUAGE = re.compile(r"[a-z]{2,3}|multilingual")
_UPLOAD_ADVICE = {
    401: "the Hugging Face Hub wants a valid login, with a token that may write. Run: "
    "hf auth login",
    403: "you may not write there. Check that the owner is you or an organisation of yours, "
    "that your token may write, and that the account has room.",
    404: "the Hugging Face Hub shows no such owner or repository. Check the name.",
    409: "the repository exists, but is new or is hidden from your token. Check that the token "
    "may read and write it, and upload again.",
    412: "someone else changed the repository meanwhile. Look at it, and upload again.",
    429: HTTP_ADVICE[429],
}


@dataclass(frozen=True)
class Upload:
    """What ``combo.upload`` has sent, or in a dry run what it would send.

    Attributes:
        checkpoint: The id from which ``combo.load`` gets this very commit. A dry run has none.
        url: The address of the repository's page. A dry run has none.
        files: The names of the files.
        contents: A description of each thing in it that may not be free to share, by the name
            that ``publish`` takes.
        card: The text of the model card.
    """

    checkpoint: str | None
    url: str | None
    files: list[str]
    contents: dict[str, str] = field(repr=False)
    card: str = field(repr=False)


def upload(
    checkpoint: Run | Recogniser | str | PathLike[str],
    repository: str,
    *,
    private: bool = True,
    publish: Collection[str] = (),
    evaluation: Evaluation | Mapping[str, Evaluation] | None = None,
    corpus: str | None = None,
    language: str | None = None,
    license: str | None = None,
    dry_run: bool = False,
) -> Upload:
    """Upload a checkpoint and a model card to the Hugging Face Hub, in one commit.

    Sentences of the training text can be recovered from a checkpoint, and some hold training
    frames or a pretrained encoder. A warning says what this one holds before anything is sent. Log
    in first, with ``hf auth login`` or the variable ``HF_TOKEN``.

    Args:
        checkpoint: A recogniser, what ``combo.train`` returned, or anything that ``combo.load``
            opens. The card of a run's system has that run's figures.
        repository: ``owner/name``. It is made if need be.
        private: Whether the repository is private. One that exists must agree, since combo never
            changes who can see it.
        publish: With ``private=False``, the name of each thing in the checkpoint that you agree to
            make public: ``text``, and any of ``frames``, ``encoder`` and ``module`` that it holds.
        evaluation: What ``combo.evaluate`` gave for this system on test data, or several of those
            by the names of their splits. The card then has these figures in place of a run's.
        corpus: The name that the card gives to the corpus of its figures.
        language: The ISO 639 code of the language, for the card.
        license: The Hub's name for the checkpoint's licence, such as ``cc-by-4.0``, for the card.
        dry_run: Whether only to return what would be sent, without any request to upload it.

    Returns:
        The id of the commit, the page's address, the files, the card and what the checkpoint holds.

    Raises:
        ComboError: An argument is not as above, the repository is public and ``private`` is true
            or the reverse, the checkpoint holds a local path or a token, or the Hub refuses.

    Example::

        print(combo.upload("exp/kichwa", "anna/kichwa", language="qu").url)
    """
    repository = _checked_repository(repository)
    _check_options(private, dry_run, corpus, language, license)
    scores = None if evaluation is None else _evaluated_scores(evaluation)
    recogniser, source = _opened(checkpoint)
    scores = scores or (_run_scores(source) if source else Scores())
    require(scores.splits or not corpus, "corpus names the card's figures, so give an evaluation.")
    scores = replace(scores, corpus=corpus or scores.corpus)

    with tempfile.TemporaryDirectory(prefix="combo-") as temporary:
        folder = Path(temporary)
        recogniser.save(folder)
        require_no_secrets(folder)
        stored = read_checkpoint(folder)  # It is described as others will get it.
        contents = sensitive_contents(stored)
        _disclose(repository, contents, private, publish)
        card = ModelCard.of(stored, repository, scores, language, license)
        files = sorted(folder.iterdir())
        if dry_run:
            return Upload(None, None, [_CARD, *(file.name for file in files)], contents, str(card))
        return _send(repository, private, files, card, contents)


def _checked_repository(repository: object) -> str:
    name = repository.removeprefix(HUB_PREFIX) if isinstance(repository, str) else ""
    require(
        REPOSITORY.fullmatch(name),
        f"repository must be owner/name, such as anna/kichwa, and not {repository!r}.",
    )
    return name


def _check_options(
    private: object, dry_run: object, corpus: object, language: object, license: object
) -> None:
    for name, switch in {"private": private, "dry_run": dry_run}.items():
        require(isinstance(switch, bool), f"{name} must be True or False, not {switch!r}.")
    for name, text in {"corpus": corpus, "license": license}.items():
        require(isinstance(text, str | None), f"{name} must be a name, as a string, not {text!r}.")
    require(
        language is None or (isinstance(language, str) and _LANGUAGE.fullmatch(language)),
        f"language must be an ISO 639 code in small letters, such as qu or qvi, not {language!r}.",
    )


def _opened(checkpoint: Run | Recogniser | str | PathLike[str]) -> tuple[Recogniser, Path | None]:
    """Return the recogniser, and the folder that is known to hold the same one, if any."""
    if isinstance(checkpoint, Recogniser):
        return checkpoint, None
    if not isinstance(checkpoint, Run):
        folder = find_checkpoint(checkpoint)
        return read_checkpoint(folder), folder
    # The system may have been tuned since, or a later run may have replaced the one in the folder.
    system, folder = checkpoint.system, checkpoint.out / "systems" / checkpoint.best
    if system is None:
        raise ComboError("This run has no checkpoint, since it has combined only CTM files.")
    if folder.is_dir() and fingerprint(read_checkpoint(folder)) == fingerprint(system):
        return system, folder
    log.warning("The run's system is not the one in %s, so it lacks the run's figures.", folder)
    return system, None


def _evaluated_scores(evaluation: Evaluation | Mapping[str, Evaluation]) -> Scores:
    by_split = evaluation if isinstance(evaluation, Mapping) else {"test": evaluation}
    require(
        by_split
        and all(isinstance(split, str) for split in by_split)
        and all(isinstance(result, Evaluation) for result in by_split.values()),
        "evaluation must be what combo.evaluate returns, or a dict of those by split's name.",
    )
    return Scores({split: result.figures for split, result in by_split.items()})


def _run_scores(folder: Path) -> Scores:
    """Return the figures of a system in a run's folder, or none for any other checkpoint."""
    folder = folder.resolve()
    name, run = folder.name, folder.parent.parent
    if folder.parent.name != "systems":
        return Scores()
    results = read_results(run)
    model = model_entry(results, name)
    if name not in results["systems"] or "evaluated_by" in model:
        return Scores()
    if _is_changed_since_run(folder):
        log.warning("%s is not what its run scored, so the card has no figures of it.", folder)
        return Scores()
    notes = ["The system was tuned on dev."] if "dev" in results["systems"][name] else []
    if model.get("synthetic_speech"):
        notes.append("The speech is synthetic, so the rates say nothing of real speech.")
    corpus = None if model.get("corpus") == "folder" else model.get("corpus")
    overlaps = results.get("corpora", {}).get(model.get("run", ""), {}).get("shared", {})
    return Scores(results["systems"][name], corpus, tuple(notes), overlaps)


def _is_changed_since_run(folder: Path) -> bool:
    """Return whether its run's ledger shows that a system was replaced. Old runs have no ledger."""
    run = folder.parent.parent
    try:
        Outputs(run, "train").reserve(f"systems/{folder.name}/{CHECKPOINT}")
    except ComboError:
        return (run / ".combo" / "ledger.json").exists()
    return False


def _disclose(
    repository: str, contents: Mapping[str, str], private: bool, publish: Collection[str]
) -> None:
    """Say what the checkpoint holds, and raise if any of it would be published without consent."""
    agreed = [publish] if isinstance(publish, str) else publish
    require(isinstance(agreed, Collection), 'publish must be a list of names, such as ["text"].')
    require(not (private and agreed), "publish makes things public, so it needs private=False.")
    listing = "".join(f"\n  {name}: {text}" for name, text in contents.items())
    require(
        private or all(name in agreed for name in contents),
        f"Nothing was uploaded. Anyone could get this from {repository}, for good:{listing}\n"
        f"If the speakers and the owners of these agree, add publish={list(contents)}.",
    )
    readers = "Whoever may read the private" if private else "Anyone who opens the public"
    log.warning("%s repository %s gets all of this checkpoint:%s", readers, repository, listing)


def _send(
    repository: str, private: bool, files: list[Path], card: ModelCard, contents: dict[str, str]
) -> Upload:
    """Commit the files and the card, and delete those of an earlier upload that they replace."""
    require_client("To upload")
    from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi

    client = HfApi()
    with _explaining_failure(repository):
        head = _open_repository(client, repository, private)
        existing = [file.rfilename for file in head.siblings or []]
        earlier_card = _read_card(repository, head.sha) if _CARD in existing else ""
        card_file, card_text = _CARD, card.written_into(earlier_card)
        if card_text is None:
            card_file, card_text = _SPARE_CARD, str(card)
            log.warning(
                "The %s of %s has been edited, so it stays as it is, and any figures in it may be "
                "an earlier checkpoint's. The new card is %s.",
                _CARD,
                repository,
                _SPARE_CARD,
            )
        sent: dict[str, bytes | Path] = {card_file: card_text.encode()}
        sent |= {file.name: file for file in files}
        stale = [name for name in existing if _OWN_FILES.fullmatch(name) and name not in sent]
        additions = [CommitOperationAdd(name, content) for name, content in sent.items()]
        commit = client.create_commit(
            repository,
            [*additions, *map(CommitOperationDelete, stale)],
            commit_message="Upload a checkpoint of combo",
            parent_commit=head.sha,  # so that an edit of the card in the meantime is not lost
        )
    checkpoint, url = f"{HUB_PREFIX}{repository}@{commit.oid}", f"{client.endpoint}/{repository}"
    return Upload(checkpoint, url, list(sent), contents, card_text)


def _open_repository(client: "HfApi", repository: str, private: bool) -> "ModelInfo":
    """Return the state of the repository, made if need be, once it has the visibility asked for."""
    from huggingface_hub.errors import RepositoryNotFoundError

    try:
        head = client.model_info(repository, timeout=ANSWER_SECONDS)
    except RepositoryNotFoundError:
        client.create_repo(repository, private=private)
        head = client.model_info(repository, timeout=ANSWER_SECONDS)
    require(
        head.private or not private,
        f"Nothing was uploaded, since {repository} is public. Name another repository, or make it "
        "private in its settings. To publish the checkpoint, give private=False.",
    )
    require(
        private or not head.private,
        f"Nothing was uploaded, since {repository} is private. Leave out private=False and "
        "publish, or name a new repository. You can also make it public in its settings, which "
        "publishes every earlier upload too.",
    )
    return head


def _read_card(repository: str, commit: str | None) -> str:
    path = HubModel(HUB_PREFIX + repository, _CARD, [_CARD]).download(_CARD, commit)
    if path is None:
        raise ComboError(f"Nothing was uploaded, since the {_CARD} of {repository} cannot be read.")
    try:
        return path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError as error:
        raise ComboError(f"The {_CARD} of {repository} is not UTF-8. Save it as that.") from error


@contextmanager
def _explaining_failure(repository: str) -> Iterator[None]:
    """Turn any error of the client into one with the advice that fits its cause."""
    try:
        yield
    except ComboError:
        raise
    except Exception as error:  # The client lets those of its HTTP library through.
        failed, status = f"The upload to {repository} failed", http_status(error)
        if status in _UPLOAD_ADVICE:
            raise ComboError(f"{failed} (HTTP {status}): {_UPLOAD_ADVICE[status]}") from error
        if status is None and not isinstance(error, ValueError):
            failed += ", perhaps for lack of a network"
        raise ComboError(f"{failed} ({type(error).__name__}): {error}") from error
