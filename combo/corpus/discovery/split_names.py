"""The names that people and recipes give to train, dev and test."""

import re

from combo.corpus.file_names import words_in

SPLITS = ("train", "dev", "test")
EVAL = "eval"  # test or, in a corpus that has a test split and no dev split, dev

_SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("dev", "devel", "development", "val", "valid", "validation"), "dev"),
    **dict.fromkeys(("test", "testing"), "test"),
    **dict.fromkeys(("eval", "evaluation"), EVAL),
}
_KINDS = frozenset({"cuts", "recordings", "supervisions", "manifest", "metadata", "list", "set"})
_SHARD_AND_SUFFIX = re.compile(r"(\.\d+)?\.\w+(\.gz)?$")


def split_named(name: str) -> str | None:
    """The split in a name such as ``Train``, ``test_clean`` or ``an4_cuts_dev``.

    The last one counts, since Kaldi's ``train_dev`` is a dev split.
    """
    words = (word.removesuffix("set").removesuffix("data") for word in reversed(words_in(name)))
    return next((_SPLITS[word] for word in words if word in _SPLITS), None)


def is_split_name(name: str) -> bool:
    """Whether a name is that of a split and no more, unlike ``dev_more``."""
    words = [word for word in words_in(name) if word not in _KINDS]
    return len(words) == 1 and words[0] in _SPLITS


def part_name(file_name: str) -> str:
    """What a listing covers: ``dev clean`` for ``librispeech_cuts_dev-clean.jsonl.gz``."""
    words = [word for word in words_in(_SHARD_AND_SUFFIX.sub("", file_name)) if word not in _KINDS]
    first = max((index for index, word in enumerate(words) if split_named(word)), default=0)
    return " ".join(words[first:])
