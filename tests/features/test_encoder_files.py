import json

import pytest
import safetensors.numpy
import safetensors.torch
import torch

from combo import ComboError
from combo.config.features import MfccConfig
from combo.features import encoder_files
from combo.features.encoder import Encoder
from tests.tiny_encoders import publish, to_pickle


def weights_in(model, layers=()):
    return Encoder.pretrained(MfccConfig(), 16000, "tiny", str(model), layers).weights


@pytest.fixture
def folder(tmp_path):
    publish("wav2vec2", tmp_path / "model")
    return tmp_path / "model"


def test_shards_may_be_pickles(folder, tmp_path):
    publish("wav2vec2", shards := tmp_path / "shards", max_shard_size="4KB")
    for path in list(shards.glob("*.safetensors")):
        to_pickle(path, f"{path.stem}.bin")
    index = (shards / "model.safetensors.index.json").rename(
        shards / "pytorch_model.bin.index.json"
    )
    index.write_text(index.read_text().replace(".safetensors", ".bin"))
    torch.testing.assert_close(weights_in(shards), weights_in(folder))


@pytest.mark.parametrize("keeps_the_older_file", [False, True])
def test_a_processor_that_transformers_saved_gives_the_settings(folder, keeps_the_older_file):
    library = pytest.importorskip("transformers")
    if not keeps_the_older_file:
        (folder / "preprocessor_config.json").unlink()
    (folder / "vocab.json").write_text('{"<pad>": 0, "<unk>": 1, "|": 2}')
    tokenizer = library.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"))

    def settings(**options):
        extractor = library.Wav2Vec2FeatureExtractor(**options)
        library.Wav2Vec2Processor(extractor, tokenizer).save_pretrained(folder)
        return encoder_files.read_settings(str(folder))

    assert settings(do_normalize=False)["do_normalize"] is False
    with pytest.raises(ComboError, match="8000 Hz"):
        settings(sampling_rate=8000)


@pytest.fixture
def multilingual(tmp_path):
    """An MMS model with two adapters, one of which is a pickle."""
    model, _ = publish("mms", folder := tmp_path / "mms")
    for language in ("eng", "quz"):
        adapter = {name: torch.randn_like(value) for name, value in model._get_adapters().items()}
        safetensors.torch.save_file(adapter, folder / f"adapter.{language}.safetensors")
    to_pickle(folder / "adapter.eng.safetensors", "adapter.eng.bin")
    (folder / "vocab.json").write_text('{"eng": {"a": 0}, "quz": {"a": 0}}')
    return model, folder


@pytest.mark.parametrize("language", ["eng", "quz"])
def test_a_language_s_adapter_is_loaded_as_transformers_loads_it(multilingual, language):
    model, folder = multilingual
    model.config._name_or_path = str(folder)
    model.load_adapter(language, local_files_only=True)
    encoder = Encoder.pretrained(MfccConfig(), 16000, "tiny", f"{folder}:{language}")
    expected = model.wav2vec2.state_dict()
    torch.testing.assert_close(encoder.weights, {name: expected[name] for name in encoder.weights})
    assert encoder.source == f"mms:{language}"


def test_an_adapter_must_be_named_where_there_are_several_and_must_exist(multilingual, folder):
    _, mms = multilingual
    with pytest.raises(ComboError, match=r"2 languages.*mms:eng.*eng, quz"):
        weights_in(mms)
    with pytest.raises(ComboError, match=r"has no adapter\.fra"):
        weights_in(f"{mms}:fra")
    with pytest.raises(ComboError, match="has no language adapters"):
        weights_in(f"{folder}:quz")


def test_a_torch_that_transformers_rejects_is_named(folder, monkeypatch):
    monkeypatch.setattr("transformers.is_torch_available", lambda: False)
    with pytest.raises(ComboError, match="does not work with torch"):
        weights_in(folder)


def test_weights_under_their_older_names_are_found(folder):
    expected, path = weights_in(folder), folder / "model.safetensors"
    renamed = {
        name.replace("parametrizations.weight.original0", "weight_g").replace(
            "parametrizations.weight.original1", "weight_v"
        ): array
        for name, array in safetensors.numpy.load_file(path).items()
    }
    assert "wav2vec2.encoder.pos_conv_embed.conv.weight_g" in renamed
    safetensors.numpy.save_file(renamed, path)
    torch.testing.assert_close(weights_in(folder), expected)


def test_a_model_s_own_code_is_never_imported(folder):
    (folder / "planted.py").write_text("raise SystemExit('imported')")
    config = json.loads((folder / "config.json").read_text())
    config["auto_map"] = {"AutoConfig": "planted.Config", "AutoModel": "planted.Model"}
    (folder / "config.json").write_text(json.dumps(config))
    assert weights_in(folder)
    assert "auto_map" not in encoder_files.read_settings(str(folder))


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("config.json", None, "has no config.json"),
        ("config.json", "{", r"config.json cannot be read as JSON"),
        ("config.json", "[]", "must hold a JSON object"),
        ("config.json", '{"model_type": "gpt2"}', "of type gpt2"),
        ("config.json", '{"model_type": "wav2vec2"}', "lacks weights"),
        ("preprocessor_config.json", '{"sampling_rate": 8000}', "8000 Hz"),
        ("processor_config.json", '{"feature_extractor": 1}', "as a JSON object"),
        ("model.safetensors", None, "has no weights"),
        ("model.safetensors", "version https://git-lfs", r"model.safetensors is truncated"),
    ],
)
def test_a_faulty_folder_is_refused_with_the_cause(folder, file, content, message):
    (folder / file).unlink(missing_ok=True)
    if content is not None:
        (folder / file).write_text(content)
    with pytest.raises(ComboError, match=message):
        weights_in(folder)


def test_a_layer_that_the_model_lacks_is_refused(folder):
    with pytest.raises(ComboError, match=r"has layers 1 to 3, and \[4\]"):
        weights_in(folder, [4])
