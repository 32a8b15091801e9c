"""The dataset gives the frames that a system scores, to any kind of loader."""

import gc
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from lhotse import CutSet, SupervisionSegment
from lhotse.dataset import SimpleCutSampler
from torch.utils.data import DataLoader

import combo
from combo.config.corpus import CorpusConfig
from combo.corpus.bare_audio import cuts_from_audio
from combo.corpus.loading import load_split
from combo.extending import UtteranceEmissions
from combo.training.speech_dataset import LengthBatchSampler

SAMPLES = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def cuts(demo_root):
    """Return cuts of two speakers, in no order."""
    cuts = list(load_split(CorpusConfig(root=str(demo_root)), "train", []))
    return [cuts[index] for index in (-1, 0, 1, -2, 2, -3, 3, -4)]


@pytest.fixture(scope="module")
def system(demo_run):
    return combo.load(demo_run / "systems" / "sat", "cpu")


@pytest.fixture(scope="module")
def dataset(system, cuts):
    return combo.SpeechDataset(system, cuts)


def assert_holds(batch, dataset):
    for frames, length, steps, text, cut_id in zip(*batch, strict=True):
        item = dataset[dataset.ids.index(cut_id)]
        assert torch.equal(frames[:length], item.frames) and not frames[length:].any()
        assert (steps, text) == (item.steps, item.text)


def test_items_have_the_adapted_frames_in_the_order_of_the_cuts(demo_run, cuts, device):
    system = combo.load(demo_run / "systems" / "sat", device)
    dataset, (batch,) = combo.SpeechDataset(system, cuts), system.batches(cuts, 10**6)
    assert [(item.id, item.text) for item in dataset] == [
        (cut.id, cut.supervisions[0].text) for cut in cuts
    ]
    assert dataset.lengths.tolist() == [len(item.frames) for item in dataset]
    items = {item.id: item for item in dataset}
    frames = torch.cat([items[utterance.id].frames for utterance in batch.utterances])
    torch.testing.assert_close(frames, system.model.frames(batch).values.cpu())
    assert not torch.allclose(frames, system.model.front_end(batch).values.cpu(), atol=0.1)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_give_every_utterance_once(dataset, start):
    loader = DataLoader(
        dataset,
        batch_sampler=dataset.batch_sampler(1000),
        collate_fn=dataset.collate,
        num_workers=1,
        multiprocessing_context=start,
    )
    batches = list(loader)
    assert sorted(cut_id for batch in batches for cut_id in batch.ids) == sorted(dataset.ids)
    for batch in batches:
        assert_holds(batch, dataset)


@pytest.mark.skipif(torch.__version__ < "2.1", reason="lhotse's samplers need torch 2.1")
def test_a_lhotse_sampler_chooses_the_batches(dataset, cuts):
    sampler = SimpleCutSampler(CutSet.from_cuts(cuts), max_cuts=4)
    batches = list(DataLoader(dataset, sampler=sampler, batch_size=None))
    assert [batch.ids for batch in batches] == [dataset.ids[:4], dataset.ids[4:]]
    assert_holds(batches[1], dataset)


def test_the_frames_lie_on_disk_until_the_dataset_goes(system, cuts):
    dataset = combo.SpeechDataset(system, cuts[:2])
    file, sent = dataset._archive.file, pickle.dumps(dataset)
    assert len(sent) < file.stat().st_size / 10
    assert torch.equal(pickle.loads(sent)[1].frames, dataset[1].frames)
    gc.collect()
    assert file.exists()  # A worker's copy has gone, and has left it.
    del dataset
    assert not file.exists()


def test_batches_of_like_lengths_keep_their_limit_and_change_their_order(random):
    lengths = np.append(random.integers(50, 400, 500), [0, 2500])
    sampler = LengthBatchSampler(lengths, 2000)
    first, second = list(sampler), list(sampler)
    assert first != second and len(first) == len(second) == len(sampler)
    assert sorted(index for batch in first for index in batch) == list(range(len(lengths)))
    sizes = [len(batch) * lengths[batch].max() for batch in first]
    assert sorted(sizes)[-2] <= 2000 and max(sizes) == 2500 and sum(sizes) < 1.05 * lengths.sum()


@pytest.mark.parametrize(
    "sample", ["2/subwords", "3/adapted", "3/encoders", "3/hybrid", "3/wide-mfcc", "5/sounds"]
)
def test_any_kind_of_system_gets_a_loss_of_its_own_scores(sample, tmp_path, random):
    if "encoders" in sample:
        pytest.importorskip("transformers")
    system = combo.load(SAMPLES / f"format-{sample}", "cpu")
    soundfile.write(tmp_path / "noise.wav", random.uniform(-0.3, 0.3, 8000), 8000)
    (cut,) = cuts_from_audio(tmp_path / "noise.wav")
    said = SupervisionSegment("noise", cut.recording_id, 0, cut.duration, text="Ab ab.")
    dataset = combo.SpeechDataset(system, [replace(cut, supervisions=[said])])
    batch = dataset.collate([dataset[0]])
    is_network = isinstance(system.emissions, UtteranceEmissions)
    scores = system.emissions(*batch[:2]) if is_network else system.emissions(batch.frames[0])[None]
    assert batch.steps.tolist() == [scores.shape[1]]
    assert 0 <= combo.LatticeFreeLoss(system)(scores, batch.steps, batch.texts) < np.inf


def test_wrong_arguments_say_what_is_wanted(system, dataset, cuts):
    fusion = combo.load(SAMPLES / "format-1" / "rover")
    for call, wanted in [
        (lambda: combo.SpeechDataset(fusion, cuts), "one system"),
        (lambda: combo.SpeechDataset(system, "my_corpus"), "lhotse cuts"),
        (lambda: combo.SpeechDataset(system, []), "no cuts"),
        (lambda: combo.SpeechDataset(system, [cuts[0].drop_supervisions()]), "no transcript"),
        (lambda: dataset[CutSet.from_cuts([cuts[0].with_id("other")])], "lacks some cuts: other"),
        (lambda: dataset["first"], "number or a CutSet"),
        (lambda: dataset.batch_sampler(0), "above zero"),
    ]:
        with pytest.raises(combo.ComboError, match=wanted):
            call()
