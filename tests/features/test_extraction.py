import copy
from dataclasses import replace

import pytest
import torch

import combo
from combo.audio.samples import read_audio
from combo.common import journal
from combo.config.corpus import CorpusConfig
from combo.config.features import FeatureConfig
from combo.corpus.loading import load_split
from combo.extending import WaveformExtractor, storable
from combo.features import extraction
from combo.features.dataset import Archive
from combo.features.extraction import temporary_dataset, with_live_features
from combo.features.front_end import FrontEnd


class Costly(WaveformExtractor):
    name, is_costly = "costly", True

    def __init__(self, framing, stops_after=None):
        super().__init__(framing, 16000, 1, 0.02)
        self.calls, self.stops_after = [], stops_after

    def encode(self, waveform):
        if len(self.calls) == self.stops_after:
            raise InterruptedError
        self.calls.append(len(waveform))
        return waveform[::320, None]


def test_a_costly_extraction_resumes_where_it_was_stopped(demo_root, tmp_path, monkeypatch):
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "train", []))[:7]
    front_end = FrontEnd(FeatureConfig(), 16000)
    monkeypatch.setattr(extraction, "_COSTLY_SECONDS", 0.1)
    monkeypatch.setattr(extraction, "_RUNS_PER_JOURNAL_ENTRY", 2)

    def extracted(extractor, notes):
        with journal.using_journal(journal.Journal(tmp_path / notes)):
            extraction.extract(tmp_path, cuts, front_end, extractor)
        return Archive.open(tmp_path).read([cut.id for cut in cuts], front_end.device).values

    framing = front_end.config.mfcc
    with pytest.raises(InterruptedError):
        extracted(Costly(framing, stops_after=4), "stopped")
    resumed, whole = Costly(framing), Costly(framing)
    assert torch.equal(extracted(resumed, "stopped"), extracted(whole, "whole"))
    assert (len(resumed.calls), len(whole.calls)) == (3, 7)


@storable
class Learnt(WaveformExtractor):
    name = "learnt"

    def __init__(self, framing, sample_rate):
        super().__init__(framing, sample_rate, 4, 320 / sample_rate)
        self.filters, self.dropout = torch.nn.Conv1d(1, 4, 320, 320), torch.nn.Dropout(0.5)

    def encode(self, waveform):
        return self.dropout(self.filters(20 * waveform[None]).abs().T)


@pytest.fixture(scope="module")
def cuts(demo_root):
    return list(load_split(CorpusConfig(root=str(demo_root)), "train", []))[:60:5]


def live_data(cuts, device, **settings):
    config = FeatureConfig(**settings)
    front_end = FrontEnd(config, 16000, extractors=[Learnt(config.mfcc, 16000)]).to(device)
    data = with_live_features(temporary_dataset(cuts, front_end), front_end)
    return front_end.eval(), replace(data, batch_frames=400)


def all_frames(front_end, data):
    return torch.cat([front_end(data[index]).values for index in range(len(data))])


def test_a_batch_has_the_audio_of_its_utterances(cuts):
    batch = temporary_dataset(cuts, FrontEnd(FeatureConfig(), 8000))[0]
    by_id = {cut.id: read_audio(cut, 8000) for cut in cuts}
    for utterance, audio in zip(batch.utterances, batch.audio, strict=True):
        assert torch.equal(audio, torch.from_numpy(by_id[utterance.id]))


@pytest.mark.parametrize(
    "settings",
    [{}, {"normalise_variance": True}, {"normalise_by": "utterance"}, {"normalise_by": "none"}],
)
def test_live_frames_are_those_that_a_decoder_would_extract(cuts, settings, device):
    front_end, data = live_data(cuts, device, **settings)
    before = all_frames(front_end, replace(data, live={}))
    torch.testing.assert_close(all_frames(front_end, data), before, atol=1e-4, rtol=0)

    with torch.no_grad():
        front_end.extractors[0].filters.bias += 1
        all_frames(front_end, data)  # an epoch, in which the speakers' means catch up
        front_end.requires_grad_(False)
        after = all_frames(front_end, data)
    anew = all_frames(front_end, temporary_dataset(cuts, front_end))
    torch.testing.assert_close(after, anew, atol=1e-4, rtol=0)
    assert not torch.allclose(after, before, atol=1e-2)
    assert torch.equal(front_end(data[0].archived()).values, before[: data[0].lengths.sum()])


def test_a_frozen_extractor_is_not_run_again(cuts, device):
    front_end, data = live_data(cuts, device)
    front_end.requires_grad_(False).extractors[0].encode = None
    assert len(all_frames(front_end, data)) == data.num_frames


def test_a_loss_trains_an_extractor_which_is_then_saved(demo_run, cuts, tmp_path):
    source = combo.load(demo_run / "systems" / "sat")
    extractor, layer = Learnt(source.framing, source.sample_rate), (4, source.num_states)
    system = source.with_emissions(torch.nn.Linear(*layer), features=extractor).eval()
    loss, batch = combo.MMILoss(system, lattice_free=True), next(iter(system.batches(cuts[:2])))
    optimiser, first = torch.optim.SGD(extractor.parameters(), 0.05), copy.deepcopy(extractor)
    (before := loss(batch)).backward()
    optimiser.step()
    with torch.no_grad():
        assert loss(batch) < before

    system.save(tmp_path)
    loaded = combo.load(tmp_path, emissions=torch.nn.Linear(*layer))
    weights = loaded.model.front_end.extractors[0].filters.weight
    assert torch.equal(weights, extractor.filters.weight)
    assert not torch.equal(weights.cpu(), first.filters.weight.cpu())
