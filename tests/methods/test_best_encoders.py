from types import SimpleNamespace

import pytest
import torch

from combo import ComboError
from combo.config.best import BestConfig
from combo.config.features import EncoderConfig, FineTuningConfig
from combo.methods import best_encoders

LARGE, SMALL = "facebook/w2v-bert-2.0", "openai/whisper-base"
SETTINGS = {  # The library's defaults for w2v-BERT are those of the published model.
    LARGE: {"model_type": "wav2vec2-bert", "num_hidden_layers": 24},
    SMALL: {"model_type": "whisper", "encoder_layers": 6, "d_model": 512, "encoder_ffn_dim": 2048}
    | {"encoder_attention_heads": 8},
}


@pytest.fixture
def plan(monkeypatch):
    """Return a function that plans for three hours of speech, at 300 GFLOPS by default."""
    pytest.importorskip("transformers")
    monkeypatch.setattr(best_encoders, "read_settings", SETTINGS.__getitem__)

    def plan(minutes, device="cpu", speed=3e11, **encoder):
        experiment = SimpleNamespace(
            device=torch.device(device),
            corpus=SimpleNamespace(dev=[], test=[]),
            hours=3,
            initial=None,
            compute=lambda *_: speed,
        )
        config = BestConfig(minutes=minutes, encoder=EncoderConfig(**encoder))
        return best_encoders.plan_encoders(experiment, config)

    return plan


def models_of(plan):
    return [
        encoder.model for encoder in plan.config.pretrained_settings().encoder_settings().values()
    ]


def test_auto_takes_the_large_encoder_too_if_the_time_or_the_device_allows(plan):
    short, long = plan(10, model="auto"), plan(240, model="auto")
    assert (models_of(short), short.fine_tunes) == ([SMALL], False)
    assert (models_of(long), long.fine_tunes) == ([LARGE, SMALL], True)
    assert long.config.hybrid_settings().inputs == ["encoder+whisper_base+fbank"]
    assert models_of(plan(10, "cuda", 1e14, model="auto")) == [LARGE, SMALL]


def test_a_named_encoder_runs_as_many_layers_as_there_is_time_for(plan):
    # A layer has 24 million weights, and takes 93 seconds for these hours and the probe.
    limits = [plan(minutes, model=LARGE).config.encoder.max_layer for minutes in (1, 40, 240)]
    assert limits == [4, 10, None]
    assert plan(1, model=LARGE, layers=[20]).config.encoder.layers == [20]


def test_nothing_is_read_or_downloaded_by_default():
    assert best_encoders.plan_encoders(None, BestConfig()) == (BestConfig(), 0, False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fine_tuning": FineTuningConfig(rank=4)}, "fine_tuning needs the part pretrained"),
        ({"parts": ["fine_tuning", "hybrid"], "encoder": EncoderConfig()}, "needs the part"),
        ({"encoder": EncoderConfig("auto", layers=[3])}, "cannot be set beside"),
        ({"encoders": {"second": SMALL}}, "no system reads it"),
        ({"encoder": EncoderConfig(), "encoders": {"encoder_tuned": LARGE}}, "Give it another"),
    ],
)
def test_settings_of_encoders_that_would_be_ignored_are_refused(settings, message):
    with pytest.raises(ComboError, match=message):
        BestConfig(**settings)
