"""Encoders of every family with random weights, published as transformers does it."""

import pytest
import safetensors.torch
import torch

_LAYERS = {"num_hidden_layers": 3, "hidden_size": 16, "num_attention_heads": 2}
_LAYERS |= {"intermediate_size": 16, "vocab_size": 8}
_WAVE = _LAYERS | {"conv_dim": [8] * 7, "num_conv_pos_embeddings": 8}
_WAVE |= {"num_conv_pos_embedding_groups": 2}
_STABLE = _WAVE | {"do_stable_layer_norm": True, "feat_extract_norm": "layer", "conv_bias": True}
_WHISPER = {"encoder_layers": 3, "decoder_layers": 1, "d_model": 16, "encoder_ffn_dim": 16}
_WHISPER |= {"encoder_attention_heads": 2, "decoder_attention_heads": 2, "decoder_ffn_dim": 4}
_WHISPER |= {"max_source_positions": 100, "init_std": 0.1}  # two seconds

MODELS = {  # the class, its settings, and its feature extractor
    "whisper": ("WhisperForConditionalGeneration", _WHISPER, "Whisper"),
    "wav2vec2": ("Wav2Vec2ForCTC", _WAVE, "Wav2Vec2"),
    "xls-r": ("Wav2Vec2ForPreTraining", _STABLE, "Wav2Vec2"),
    "mms": ("Wav2Vec2ForCTC", _STABLE | {"adapter_attn_dim": 4}, "Wav2Vec2"),
    "hubert": ("HubertModel", _WAVE | {"conv_pos_batch_norm": True}, "Wav2Vec2"),
    "wavlm": ("WavLMForCTC", _STABLE, "Wav2Vec2"),
    "w2v-bert": ("Wav2Vec2BertModel", _LAYERS, "SeamlessM4T"),
    "rotary": (
        "Wav2Vec2BertForCTC",
        _LAYERS | {"position_embeddings_type": "rotary"},
        "SeamlessM4T",
    ),
}


def publish(name, folder, changes=None, **saving):
    """Save a model in ``folder``, and return it with its feature extractor."""
    transformers = pytest.importorskip("transformers")
    class_name, settings, inputs = MODELS[name]
    model_class = getattr(transformers, class_name)
    torch.manual_seed(0)
    model = model_class(model_class.config_class(**settings | (changes or {}))).eval()
    options = {"hubert": {"do_normalize": False}, "whisper": {"chunk_length": 2}}.get(name, {})
    extractor = getattr(transformers, f"{inputs}FeatureExtractor")(**options)
    model.save_pretrained(folder, **saving)
    extractor.save_pretrained(folder)
    return model, extractor


def to_pickle(path, name):
    """Replace a safetensors file with the one called ``name`` that ``torch.save`` writes."""
    torch.save(safetensors.torch.load(path.read_bytes()), path.with_name(name))
    path.unlink()
