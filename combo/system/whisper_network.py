"""The whole of a Whisper model: its encoder, its decoder and its tokens.

Radford, Kim, Xu, Brockman, McLeavey and Sutskever, "Robust speech recognition via large-scale weak
supervision".

The decoder's weights lie in a module of ``transformers``, but are applied here, so that all the
sentences of an utterance attend to one copy of its audio. The library's ``generate`` gives no
N-best list: in version 5.27, ``num_return_sequences`` repeats the whole search and returns copies
of the best sentence. With whisper-tiny on a CPU, five timed sentences take 0.6 of the time here
that one takes there. The tests hold the logits, attention and search equal to the library's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from combo.common.errors import ComboError, require
from combo.common.storable import storable
from combo.config.features import MfccConfig
from combo.features import encoder_files
from combo.features.encoder import Encoder
from combo.features.encoder_families import SAMPLE_RATE, depth_of, transformers
from combo.features.encoder_files import Source, read_json
from combo.features.model_parts import building, filled

_DECODER_KEYS = (
    *("decoder_layers", "decoder_attention_heads", "decoder_ffn_dim"),
    *("vocab_size", "max_target_positions"),
)
_MAX_LAYERS = 200
_MULTILINGUAL_TOKENS = 51865  # A model of English alone has fewer.

# For each layer, the keys and the values of attention, (rows, heads, positions, head width).
Memory = list[tuple[Tensor, Tensor]]


@storable
@dataclass(frozen=True)
class WhisperTokens:
    """Whisper's byte-pair tokens. Those of text come first, and end before :attr:`end`.

    Args:
        names: A line for each token, in the order of their numbers.
        merges: A line for each pair of tokens that is joined, in the order of joining.
        suppressed: The tokens of text that are no speech, such as brackets and musical notes.
        is_multilingual: Whether a transcript begins with the tokens of its language and its task.
    """

    names: str
    merges: str
    suppressed: Sequence[int]
    is_multilingual: bool

    @cached_property
    def numbers(self) -> dict[str, int]:
        """Return the number of each token, by its name."""
        return {name: number for number, name in enumerate(self.names.split("\n"))}

    @property
    def end(self) -> int:
        """Return the token that ends a transcript."""
        return self.numbers["<|endoftext|>"]

    @cached_property
    def languages(self) -> dict[str, int]:
        """Return the token of each language, by its code."""
        first, end = self.numbers["<|startoftranscript|>"] + 1, self.numbers["<|translate|>"]
        return {name[2:-2]: token for name, token in self.numbers.items() if first <= token < end}

    def opening(self, language: str) -> list[int]:
        """Return the tokens that come before the text of a transcript."""
        task = [language, "transcribe"] if self.is_multilingual else []
        return [
            self.numbers[f"<|{name}|>"] for name in ["startoftranscript", *task, "notimestamps"]
        ]

    def encode(self, text: str) -> list[int]:
        """Return the tokens of a text. Whatever it holds, they are all tokens of text."""
        return list(self._tokenizer.encode(text).ids)

    def decode(self, tokens: Sequence[int]) -> str:
        """Return the text of some tokens. A character that lacks some of its bytes is U+FFFD."""
        return str(self._tokenizer.decode(list(tokens)))

    @cached_property
    def _tokenizer(self) -> Any:
        import tokenizers  # It comes with transformers.

        of_text = {name: number for name, number in self.numbers.items() if number < self.end}
        try:
            merges = [line.partition(" ")[::2] for line in self.merges.splitlines()]
            tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE(of_text, merges))
        except Exception as error:  # The library raises plain exceptions.
            raise ComboError(f"Whisper's tokens and their merges do not fit: {error}") from error
        tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
        tokenizer.decoder = tokenizers.decoders.ByteLevel()
        return tokenizer


class Decoded(NamedTuple):
    """What the decoder makes of some rows of tokens.

    Attributes:
        states: (rows, tokens, width), each of which predicts the token after its own.
        past: What later tokens of these rows attend to.
        attention: If asked for, the logits of the heads that follow the speech, as (rows, heads,
            tokens, frames).
    """

    states: Tensor
    past: Memory
    attention: Tensor | None


@storable
class WhisperNetwork(nn.Module):
    """Whisper's encoder and decoder.

    Args:
        encoder: It gives the last layer, before the norm that follows it.
        settings: The keys of ``config.json`` that decide the decoder.
        weights: The tensors of that norm and of the decoder, by their names in ``transformers``.
        alignment_heads: The layer and number of each head whose attention follows the speech.
    """

    def __init__(
        self,
        encoder: Encoder,
        settings: Mapping[str, Any],
        weights: Mapping[str, Tensor],
        alignment_heads: Sequence[Sequence[int]],
    ) -> None:
        super().__init__()
        self.encoder, self.settings = encoder, dict(settings)
        self.alignment_heads = [list(pair) for pair in alignment_heads]
        self.parts: Any = filled(_empty_parts(encoder, settings), weights, encoder.source)
        layers, heads = (
            range(settings["decoder_layers"]),
            range(settings["decoder_attention_heads"]),
        )
        require(
            alignment_heads and all(layer in layers and n in heads for layer, n in alignment_heads),
            f"The alignment_heads of {encoder.source} are no heads of its decoder.",
        )

    @property
    def weights(self) -> dict[str, Tensor]:
        """Return the weights of all that follows the encoder's last layer."""
        return dict(self.parts.state_dict(keep_vars=True))

    @property
    def device(self) -> torch.device:
        return self.encoder.window.device

    @property
    def window_samples(self) -> int:
        """Return the most samples that it hears at once."""
        return self.encoder.network.longest

    @property
    def max_tokens(self) -> int:
        """Return the most tokens of a transcript, with those that open it."""
        return int(self.settings["max_target_positions"])

    def listen(self, waveform: Tensor) -> Memory:
        """Return what the decoder attends to, for the samples of at most one window."""
        # The decoder was trained on whole windows alone, and repeats itself on anything shorter.
        padded = nn.functional.pad(
            waveform.to(self.device), (0, self.window_samples - len(waveform))
        )
        states = self.parts.layer_norm(self.encoder.encode(padded))[None]
        return [self._memory(layer.encoder_attn, states) for layer in self.parts.decoder.layers]

    def forward(
        self, tokens: Tensor, audio: Memory, past: Memory | None = None, aligning: bool = False
    ) -> Decoded:
        """Run the decoder on rows of tokens, (rows, tokens), that all transcribe one window.

        Args:
            audio: The result of :meth:`listen`.
            past: That of the same rows so far. With it, each row must have one token.
            aligning: Whether to give the attention too.
        """
        decoder, attend = self.parts.decoder, nn.functional.scaled_dot_product_attention
        first = past[0][0].shape[2] if past else 0
        positions = decoder.embed_positions.weight[first : first + tokens.shape[1]]
        states, present, attention = decoder.embed_tokens(tokens) + positions, [], []
        for index, layer in enumerate(decoder.layers):
            own, normed = layer.self_attn, layer.self_attn_layer_norm(states)
            keys, values = self._memory(own, normed)
            if past:
                keys, values = (
                    torch.cat([past[index][0], keys], 2),
                    torch.cat([past[index][1], values], 2),
                )
            present.append((keys, values))
            attended = attend(self._heads(own.q_proj(normed)), keys, values, is_causal=not past)
            states = states + own.out_proj(attended.transpose(1, 2).flatten(2))

            # The tokens of all the rows are the queries of one row, as they hear the same audio.
            normed = layer.encoder_attn_layer_norm(states).flatten(0, 1)[None]
            queries, (keys, values) = self._heads(layer.encoder_attn.q_proj(normed)), audio[index]
            attended = attend(queries, keys, values).transpose(1, 2).reshape(states.shape)
            states = states + layer.encoder_attn.out_proj(attended)
            for head in (head for at, head in self.alignment_heads if aligning and at == index):
                logits = queries[0, head] @ keys[0, head].T / keys.shape[-1] ** 0.5
                attention.append(logits.view(*tokens.shape, -1))

            expanded = layer.activation_fn(layer.fc1(layer.final_layer_norm(states)))
            states = states + layer.fc2(expanded)
        stacked = torch.stack(attention, 1) if aligning else None
        return Decoded(decoder.layer_norm(states), present, stacked)

    def logits(self, states: Tensor) -> Tensor:
        """Return the logits of the next token, (..., tokens), from :attr:`Decoded.states`."""
        return nn.functional.linear(states, self.parts.decoder.embed_tokens.weight)

    def _memory(self, attention: Any, states: Tensor) -> tuple[Tensor, Tensor]:
        keys, values = attention.k_proj(states), attention.v_proj(states)
        return self._heads(keys).contiguous(), self._heads(values).contiguous()

    def _heads(self, values: Tensor) -> Tensor:
        """Turn (rows, positions, width) into (rows, heads, positions, head width)."""
        return values.unflatten(2, (self.settings["decoder_attention_heads"], -1)).transpose(1, 2)


def read_whisper(source: str) -> tuple[WhisperNetwork, WhisperTokens, str | None]:
    """Read a Whisper model from a folder or the Hugging Face Hub, as ``id`` or ``id@revision``.

    Returns:
        Its network, its tokens, and any language that its own files ask for.

    Raises:
        ComboError: The model cannot be had, or lacks its decoder or its tokenizer.
    """
    files, depth = Source(source), depth_of(encoder_files.read_settings(source), source)
    published = read_json(files.find("config.json"))
    generation = published | read_json(files.find("generation_config.json"))
    require(published.get("tie_word_embeddings", True), f"{source} must tie its word embeddings.")
    defaults = transformers().WhisperConfig().to_dict()
    settings = {key: published.get(key, defaults[key]) for key in _DECODER_KEYS}
    tokens = _read_tokens(files, generation, settings["vocab_size"])

    encoder = Encoder.pretrained(
        MfccConfig(), SAMPLE_RATE, "whisper", source, [depth], mixed_precision=True
    )
    parts = _empty_parts(encoder, settings)
    weights = encoder_files.read_named_weights(source, ["layer_norm.weight", "layer_norm.bias"])
    names = [f"model.decoder.{name}" for name in parts["decoder"].state_dict()]
    for name, weight in encoder_files.read_named_weights(source, names).items():
        weights[name.removeprefix("model.")] = weight
    layers, heads = range(settings["decoder_layers"]), range(settings["decoder_attention_heads"])
    # A distilled model may list its teacher's heads. Without any, the upper half of all serves.
    listed = generation.get("alignment_heads") or []
    if not listed or max(layer for layer, _ in listed) not in layers:
        listed = [(layer, head) for layer in layers[len(layers) // 2 :] for head in heads]
    return WhisperNetwork(encoder, settings, weights, listed), tokens, generation.get("language")


def _empty_parts(encoder: Encoder, settings: Mapping[str, Any]) -> nn.ModuleDict:
    """Return the encoder's last norm and the decoder, with shapes in place of weights."""
    library, source = transformers(), encoder.source
    require(
        settings["decoder_layers"] in range(1, _MAX_LAYERS + 1),
        f"{source} must have decoder_layers from 1 to {_MAX_LAYERS}.",
    )
    keys = {key: settings[key] for key in _DECODER_KEYS}
    keys |= {key: encoder.settings[key] for key in ("d_model", "activation_function")}
    keys |= {f"{kind}_token_id": 0 for kind in ("pad", "bos", "eos", "decoder_start")}  # unused
    with building(source):
        config = library.WhisperConfig(**keys)
        decoder = library.models.whisper.modeling_whisper.WhisperDecoder(config)
        return nn.ModuleDict({"layer_norm": nn.LayerNorm(config.d_model), "decoder": decoder})


def _read_tokens(files: Source, generation: Mapping[str, Any], size: int) -> WhisperTokens:
    """Read the tokenizer from ``tokenizer.json``, or else from the files of earlier versions."""
    try:
        if whole := read_json(files.find("tokenizer.json")):
            added = {token["content"]: token["id"] for token in whole["added_tokens"]}
            numbers, pairs = whole["model"]["vocab"] | added, whole["model"]["merges"]
            merges = [pair if isinstance(pair, str) else " ".join(pair) for pair in pairs]
        elif path := files.find("merges.txt"):
            numbers = read_json(files.find("vocab.json")) | read_json(
                files.find("added_tokens.json")
            )
            lines = path.read_text(encoding="utf-8").splitlines()
            merges = [line for line in lines if line and not line.startswith("#version")]
        else:
            raise ComboError(
                f"{files.model} has no tokenizer.json. Copy that of the Whisper model which it was "
                "trained from into its folder."
            )
        names = {number: name for name, number in numbers.items()}
        tokens = WhisperTokens(
            "\n".join(names[number] for number in range(min(len(names), size))),
            "\n".join(merges),
            [int(token) for token in generation.get("suppress_tokens") or []],
            bool(generation.get("is_multilingual", size >= _MULTILINGUAL_TOKENS)),
        )
        tokens.opening(next(iter(tokens.languages), ""))  # This looks up the special tokens.
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise ComboError(f"The tokenizer of {files.model} is not Whisper's: {error!r}") from error
    return tokens
