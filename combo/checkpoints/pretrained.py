"""Making a recogniser of another project's model: a CTC model, or Whisper.

Such a model lies in a folder or on the Hugging Face Hub, in the format of ``transformers``. It is
given the words of a corpus, and is from then on saved and loaded like any other checkpoint.
"""

import copy
from pathlib import Path
from typing import Any

from combo.checkpoints.hub_ids import is_hub_id
from combo.common.errors import ComboError, require
from combo.features.ctc import read_ctc_model
from combo.features.encoder_files import Source, read_json
from combo.graphs.format1_lm import recover_grammar
from combo.graphs.grammar import Grammar
from combo.graphs.vocabulary import Vocabulary
from combo.language.ngram import NgramModel
from combo.system.ctc import ctc_system
from combo.system.rescoring import WordLm
from combo.system.saving import CHECKPOINT
from combo.system.system import System
from combo.system.whisper import WhisperRecogniser


def is_pretrained(source: str) -> bool:
    """Return whether a folder or a Hub id names a model of transformers, and none of combo's.

    A name that may be a mistyped path is not looked up on the Hub.
    """
    files = Source.parse(source)
    folder = Path(files.model).expanduser()
    if folder.is_dir():
        return not (folder / CHECKPOINT).is_file() and "model_type" in _config(files)
    try:
        return is_hub_id(files.model) and "model_type" in _config(files)
    except ComboError:  # The cache may yet have a checkpoint of combo's, or else loading says why.
        return False


def is_whisper(source: str) -> bool:
    """Return whether a model of transformers is Whisper, and not to be taken for a CTC model."""
    return _config(Source.parse(source)).get("model_type") == "whisper"


def pretrained_recogniser(
    source: str,
    vocabulary: Vocabulary,
    ngram: NgramModel | Grammar,
    language: str | None = None,
    open_vocabulary: bool = False,
) -> System | WhisperRecogniser:
    """Return a CTC model as a ``System``, or Whisper as a recogniser, on the CPU and untuned.

    Args:
        source: A folder, an id or ``id@revision``, with any ``:language`` after it.
        vocabulary: The words or subwords of a corpus, whose phones do not matter.
        ngram: Their language model, which only a CTC model uses.
        language: The code of one of Whisper's languages, or of an adapter of MMS.
        open_vocabulary: Whether a CTC model may also spell out words that ``vocabulary`` lacks.

    Raises:
        ComboError: The model cannot be had, is of another kind, or lacks that language.
    """
    model, named = Source.parse(source)
    require(
        not named or language in (None, named),
        f"{source} names another language than {language}. Give only one.",
    )
    language = language or named
    if is_whisper(model):
        return WhisperRecogniser.pretrained(model, vocabulary, language)
    ctc = read_ctc_model(f"{model}:{language}" if language else model)
    if isinstance(ngram, NgramModel):
        ngram = Grammar.build(ngram, vocabulary, unknown=False)
    return ctc_system(ctc, vocabulary, ngram, open_vocabulary)


def pretrained_like(
    source: str, system: System, language: str | None = None, open_vocabulary: bool = False
) -> System | WhisperRecogniser:
    """Do :func:`pretrained_recogniser` with the words and the language models of a system."""
    recogniser = pretrained_recogniser(
        source, system.vocabulary, _whole_grammar(system), language, open_vocabulary
    )
    if isinstance(recogniser, System):  # These two read whole words, whatever the graph has.
        recogniser.letter_lm = copy.deepcopy(system.letter_lm)
        if isinstance(system.rescoring_lm, WordLm):
            recogniser.rescoring_lm = system.rescoring_lm
    return recogniser


def _whole_grammar(system: System) -> Grammar:
    """Return a system's n-gram or closed grammar, before any pruning for its graph."""
    if isinstance(system.rescoring_lm, Grammar):
        return system.rescoring_lm
    grammar = system.grammar or recover_grammar(system.graph, system.compiler)
    if grammar is None:
        raise ComboError("This checkpoint lacks its LM. Give it one with combo graph lm=F.")
    return grammar


def _config(files: Source) -> dict[str, Any]:
    return read_json(files.find("config.json"))
