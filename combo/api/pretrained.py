"""``combo.from_pretrained``: a CTC model or Whisper, as a recogniser of a corpus's words."""

from os import PathLike, fspath

import torch

from combo.api.corpus import CorpusSplits
from combo.checkpoints.loading import load
from combo.checkpoints.pretrained import pretrained_like, pretrained_recogniser
from combo.common.device import choose_device
from combo.common.errors import ComboError, require
from combo.config.decoding import SearchConfig
from combo.corpus.loading import load_corpus
from combo.experiment.units import UnitChoices
from combo.graphs.vocabulary import phone_inventory
from combo.system.recogniser import Recogniser
from combo.system.system import System, single_systems


def from_pretrained(
    model: str | PathLike[str],
    like: CorpusSplits | Recogniser | str | PathLike[str],
    *,
    language: str | None = None,
    open_vocabulary: bool = True,
    device: str | torch.device = "auto",
    engine: str = "auto",
) -> Recogniser:
    """Make a recogniser of a CTC model or of Whisper, in the format of ``transformers``.

    No code is run or imported from the model. The result holds all of its weights, so once it is
    saved, ``combo.load`` and every verb open it with no network.

    Args:
        model: A folder, or an id on the Hugging Face Hub with any ``@revision``.
        like: What gives it its words, their spelling and their language model: a corpus from
            ``combo.load_corpus``, a recogniser, or a checkpoint as ``combo.load`` takes it.
        language: The code of the language that Whisper is to write, or of an adapter of MMS.
        open_vocabulary: Whether a CTC model may also spell out words that ``like`` lacks, unless
            that has a closed grammar. With False, it has just the words or subwords of ``like``.
        device: A device of torch's, or ``auto`` for a GPU if there is one.
        engine: The search engine: ``native``, ``k2`` or ``auto``.

    Returns:
        For a CTC model, a ``System``, whose weights are yet to be tuned. For Whisper, a
        ``WhisperRecogniser``.

    Raises:
        ComboError: The model cannot be had, is of another kind, lacks that language or most of the
            words' letters, or ``like`` is none of the above.

    Example::

        corpus = combo.load_corpus("my_corpus")
        system = combo.from_pretrained("facebook/wav2vec2-base-960h", like=corpus)
        system.tune(corpus.dev)
        system.save("wav2vec2")
    """
    require(isinstance(model, str | PathLike), "model must be a folder, or an id on the Hub.")
    require(isinstance(language, str | None), "language must be a code, such as en.")
    target_device, search = choose_device(device), SearchConfig(engine)
    source = fspath(model)
    if isinstance(like, CorpusSplits):
        corpus = load_corpus(like.config)
        units = next(UnitChoices(corpus, like.config, phone_inventory(corpus.lexicon)).candidates())
        recogniser = pretrained_recogniser(
            source, units.vocabulary, units.model, language, open_vocabulary
        )
    else:
        recogniser = pretrained_like(source, _first_system(like), language, open_vocabulary)
    if isinstance(recogniser, System):
        recogniser.search = search
    else:
        require(open_vocabulary, "Whisper writes any word, so its vocabulary cannot be closed.")
    return recogniser.to(target_device)


def _first_system(like: object) -> System:
    """Return the system that a caller has named, or the first among a fusion's members."""
    if isinstance(like, str | PathLike):
        like = load(like, "cpu")
    if not isinstance(like, Recogniser) or not single_systems(like):
        raise ComboError(
            "like must be a corpus from combo.load_corpus, or a recogniser or checkpoint that has "
            f"a language model, and not a {type(like).__name__}."
        )
    return single_systems(like)[0]
