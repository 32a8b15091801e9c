from dataclasses import replace

import numpy as np
import torch

from combo.audio.samples import read_audio
from combo.config.corpus import CorpusConfig
from combo.config.features import FeatureConfig
from combo.corpus.loading import load_split
from combo.features import dataset
from combo.features.dataset import Dataset, FrameCache, Utterance
from combo.features.extraction import temporary_dataset
from combo.features.front_end import FrontEnd
from combo.features.mfcc import Filterbank


def test_batches_stream_every_utterance_once_within_their_size(demo_root, tmp_path, device):
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[::-1]
    front_end = FrontEnd(FeatureConfig(normalise_by="none"), 16000).to(device)
    data = replace(temporary_dataset(cuts, front_end), batch_frames=1500)

    streamed = {}
    for index in range(len(data)):
        batch = data[index]
        assert batch.lengths.sum() <= 1500
        parts = front_end(batch).values.split(batch.lengths.tolist())
        streamed |= {
            utterance.id: part for utterance, part in zip(batch.utterances, parts, strict=True)
        }
    assert len(data) > 1
    assert len(streamed) == len(cuts)
    for cut in cuts:
        direct = front_end.mfcc([torch.from_numpy(read_audio(cut, 16000))]).values
        torch.testing.assert_close(streamed[cut.id], direct, atol=1e-3, rtol=0)


def test_a_filterbank_takes_two_bytes_a_value_and_reads_back_nearly_the_same(demo_root, device):
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "dev", []))[:3]
    plain = FrontEnd(FeatureConfig(normalise_by="none"), 16000)
    front_end = plain.reading(Filterbank(plain.config.mfcc, 16000, 24)).to(device)
    archive = temporary_dataset(cuts, front_end).archives["fbank"]
    assert archive.file.stat().st_size == 2 * 24 * sum(archive.length(cut.id) for cut in cuts)
    direct = front_end.extractors[0]([torch.from_numpy(read_audio(cuts[2], 16000))]).values
    read = archive.read([cuts[2].id], direct.device).values
    torch.testing.assert_close(read, direct, atol=1e-3, rtol=1e-3)


def test_a_sample_is_spread_over_a_speaker_with_much_speech_and_has_all_of_the_others():
    lengths = {"anna": [100] * 30, "ben": [100] * 5, "cem": [9000]}
    utterances = [
        Utterance(f"{speaker}{number}", speaker, (), length)
        for speaker, speaker_lengths in lengths.items()
        for number, length in enumerate(speaker_lengths)
    ]
    sample = Dataset({}, utterances, torch.device("cpu")).sampled(500)
    names = "anna0 anna6 anna12 anna18 anna24 ben0 ben1 ben2 ben3 ben4 cem0"
    assert [utterance.id for utterance in sample.utterances] == names.split()


def cached_values(cache, owner, key, computed):
    (values,) = cache.get(owner, key, lambda: computed.append(key) or [np.full((3, 2), float(key))])
    return values


def test_cached_frames_are_made_twice_for_each_owner_and_leave_no_file(tmp_path):
    cache, computed, owners = FrameCache(tmp_path), [], [torch.nn.Identity(), torch.nn.Identity()]
    for owner in owners:
        for key in [1, 2] * 4:
            assert np.array_equal(
                cached_values(cache, owner, key, computed), np.full((3, 2), float(key))
            )
    assert computed == [1, 2] * 4 and not list(tmp_path.iterdir())


def test_no_frames_are_cached_on_a_disk_that_is_nearly_full(tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "_SPARE_BYTES", 2**80)
    cache, computed, owner = FrameCache(tmp_path), [], torch.nn.Identity()
    assert (
        [float(cached_values(cache, owner, 7, computed).mean()) for _ in range(4)]
        == computed
        == [7] * 4
    )
