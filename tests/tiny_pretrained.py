"""CTC models and Whisper with random weights, published with their tokens."""

import json

import pytest

from combo.system.given_audio import read_given_audio
from combo.system.transcribed import with_transcript
from tests.tiny_encoders import publish

LETTERS = {"<pad>": 0, "<s>": 1, "<unk>": 2, "|": 3, "A": 4, "B": 5, "E": 6, "H": 7}
MERGES = [("Ġ", "a"), ("Ġa", "b"), ("Ġ", "b")]  # Ġ is a space.
SPECIAL = ["endoftext", "startoftranscript", "en", "qu", "translate", "transcribe", "notimestamps"]


def utterance(samples, text="a", sample_rate=16000):
    """Return a cut of some samples. It has a text, so no speech is looked for in it."""
    (cut,) = read_given_audio(samples, sample_rate, None).whole_cuts()
    return with_transcript(cut, text.split())


def publish_ctc(name, folder, changes=None):
    """Save a CTC model of ``LETTERS`` in ``folder``, and return it with its feature extractor."""
    published = publish(name, folder, changes)
    (folder / "vocab.json").write_text(json.dumps(LETTERS))
    return published


def publish_whisper(folder, changes=None):
    """Save a Whisper of bytes and a few merges, and return it with its extractor and tokenizer."""
    tokenizers = pytest.importorskip("tokenizers")
    names = [*sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet()), *map("".join, MERGES)]
    numbers = {name: number for number, name in enumerate(names)}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(numbers, MERGES))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.add_special_tokens([f"<|{name}|>" for name in SPECIAL])
    settings = {"vocab_size": tokenizer.get_vocab_size(), "max_target_positions": 12}
    settings |= dict.fromkeys(["pad_token_id", "bos_token_id", "eos_token_id"], len(names))
    settings |= {"decoder_start_token_id": len(names) + 1, "decoder_layers": 2, "init_std": 0.4}
    model, extractor = publish("whisper", folder, settings | (changes or {}))
    tokenizer.save(str(folder / "tokenizer.json"))
    (folder / "generation_config.json").write_text('{"is_multilingual": true}')
    return model, extractor, tokenizer
