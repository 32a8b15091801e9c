import pytest
import torch

from combo.common import distributed
from combo.config.corpus import CorpusConfig
from combo.config.features import FeatureConfig
from combo.corpus.loading import load_split
from combo.extending import WaveformExtractor
from combo.features import extraction
from combo.features.dataset import Archive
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
        with distributed.keeping(distributed.Journal(tmp_path / notes)):
            extraction.extract(tmp_path, cuts, front_end, extractor)
        return Archive.open(tmp_path).read([cut.id for cut in cuts], front_end.device).values

    framing = front_end.config.mfcc
    with pytest.raises(InterruptedError):
        extracted(Costly(framing, stops_after=4), "stopped")
    resumed, whole = Costly(framing), Costly(framing)
    assert torch.equal(extracted(resumed, "stopped"), extracted(whole, "whole"))
    assert (len(resumed.calls), len(whole.calls)) == (3, 7)
