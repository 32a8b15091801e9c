"""``combo.from_pretrained`` gives what transformers computes, and runs no code of the model's."""

import json
import shutil
from pathlib import Path
from string import ascii_uppercase

import numpy as np
import pytest
import safetensors.torch
import torch

import combo
from combo.checkpoints.pretrained import is_pretrained
from combo.common.errors import ComboError
from combo.common.storage import fingerprint
from tests.small_corpus import copy_some
from tests.test_docs import run_page
from tests.tiny_encoders import publish
from tests.tiny_pretrained import LETTERS, publish_ctc, publish_whisper, utterance

LIKE = Path(__file__).parent.parent / "data" / "format-5" / "prior"  # Its words are a, ab, bab, eh.
SAMPLES = np.random.default_rng(0).normal(0, 0.1, 12160) * np.sin(np.arange(12160) / 900)
SAMPLES = SAMPLES.astype(np.float32)
ADAPTER = {"add_adapter": True, "num_adapter_layers": 1}


@torch.no_grad()
def assert_same_posteriors(system, model, extractor):
    inputs = extractor(SAMPLES, sampling_rate=16000, return_tensors="pt")
    expected = model(inputs[model.main_input_name]).logits[0].softmax(1)
    scores = system.frame_scores(utterance(SAMPLES))
    assert scores.labels == ("<sil>", "<spn>", "a", "b", "e", "h", "<sil>")
    found = (scores.values / system.model.score_scale).exp()[:, [0, 6, 2, 3, 4, 5]]
    expected = torch.column_stack([expected[:, :3].sum(1), expected[:, 3:]])
    assert abs(len(found) - len(expected)) <= 1
    torch.testing.assert_close(found[: len(expected)], expected[: len(found)], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("wav2vec2", {}),
        ("wavlm", ADAPTER | {"output_hidden_size": 8}),
        ("rotary", ADAPTER | {"use_intermediate_ffn_before_adapter": True}),
    ],
)
def test_a_ctc_system_has_the_models_posteriors_and_needs_no_files(name, changes, tmp_path, device):
    published = publish_ctc(name, tmp_path / "model", changes | {"initializer_range": 0.3})
    system = combo.from_pretrained(tmp_path / "model", LIKE, open_vocabulary=False, device=device)
    system.save(tmp_path / "system")
    shutil.rmtree(tmp_path / "model")
    loaded = combo.load(tmp_path / "system", "cpu")
    assert_same_posteriors(loaded, *published)
    assert fingerprint(loaded) == fingerprint(system)
    assert loaded.reader.words == combo.load(LIKE).reader.words
    assert system.transcribe(utterance(SAMPLES[:500])).text in ("", "a")


def test_a_language_of_mms_has_its_own_adapter_head_and_letters(tmp_path):
    model, extractor = publish("mms", tmp_path, {"vocab_size": 5})
    vocabularies = {"eng": {"<pad>": 0, "x": 1}, "que": LETTERS}
    (tmp_path / "vocab.json").write_text(json.dumps(vocabularies))
    model.lm_head = torch.nn.Linear(16, len(LETTERS))
    adapter = {
        name: weight.normal_()
        for name, weight in model.state_dict().items()
        if "adapter_layer" in name or "lm_head" in name
    }
    safetensors.torch.save_file(adapter, tmp_path / "adapter.que.safetensors")
    assert_same_posteriors(combo.from_pretrained(tmp_path, LIKE, language="que"), model, extractor)
    with pytest.raises(ComboError, match="2 languages"):
        combo.from_pretrained(tmp_path, LIKE)


def test_code_that_a_model_names_is_not_run(tmp_path):
    publish_ctc("wav2vec2", tmp_path)
    (tmp_path / "own.py").write_text("raise SystemExit('It ran.')")
    config = json.loads((tmp_path / "config.json").read_text())
    config["auto_map"] = dict.fromkeys(["AutoConfig", "AutoModel", "AutoModelForCTC"], "own.Model")
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert combo.from_pretrained(tmp_path, LIKE).vocabulary.subwords is not None


def test_models_of_other_kinds_and_wrong_arguments_are_refused(tmp_path):
    pytest.importorskip("transformers")

    def refused(message, model=tmp_path, like=LIKE, **options):
        with pytest.raises(ComboError, match=message):
            combo.from_pretrained(model, like, **options)

    refused("no config.json")
    publish("xls-r", tmp_path)
    refused("no vocab.json")
    (tmp_path / "vocab.json").write_text(json.dumps(LETTERS))
    refused("no CTC head")
    refused("no language adapters", language="que")
    refused("another language", f"{tmp_path}:eng", language="que")
    refused("like must be", like=["a", "ab"])
    refused("model must be", None)
    (tmp_path / "tokenizer_config.json").write_text('{"tokenizer_class": "Wav2Vec2PhonemeCTC"}')
    refused("must write letters")
    assert is_pretrained(str(tmp_path))
    assert not is_pretrained(str(LIKE)) and not is_pretrained("exp/mistyped")


def test_whisper_is_told_its_language_by_code_or_name(tmp_path):
    publish_whisper(tmp_path)
    assert combo.from_pretrained(tmp_path, LIKE).language is None
    assert combo.from_pretrained(tmp_path, LIKE, language="English").language == "en"
    assert combo.from_pretrained(f"{tmp_path}:qu", LIKE).language == "qu"
    with pytest.raises(ComboError, match=r"no language yo.*en, qu"):
        combo.from_pretrained(tmp_path, LIKE, language="yo")
    with pytest.raises(ComboError, match="cannot be closed"):
        combo.from_pretrained(tmp_path, LIKE, open_vocabulary=False)
    (tmp_path / "tokenizer.json").unlink()
    with pytest.raises(ComboError, match=r"no tokenizer\.json"):
        combo.from_pretrained(tmp_path, LIKE)


def test_the_page_decodes_with_both_kinds_of_model(
    demo_run, demo_root, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)  # A folder wins over an id of the same name.
    publish("wav2vec2", Path("facebook/wav2vec2-base-960h"), {"vocab_size": 28})
    letters = {token: column for column, token in enumerate(["<pad>", "|", *ascii_uppercase])}
    Path("facebook/wav2vec2-base-960h/vocab.json").write_text(json.dumps(letters))
    publish_whisper(Path("openai/whisper-tiny"), {"max_source_positions": 500})
    copy_some(demo_root, Path("my_corpus"))
    Path("exp").symlink_to(demo_run)
    names = {}
    run_page("other-models.md", names)
    assert "WER" in capsys.readouterr().out
    assert combo.load("wav2vec2").weights == names["system"].weights
    assert len(combo.load("united").members) == 2
    assert len(names["scores"][names["cut"].id]) == 1 + len(names["hypothesis"].alternatives)
