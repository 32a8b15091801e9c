"""What every contender is given, as plain arrays that need no torch to read."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lhotse import CutSet

import combo
from combo.audio.samples import read_audio
from combo.common.ragged import pack, splits_of
from combo.corpus.loading import load_split
from combo.emissions.base import Decodable
from combo.graphs.compiler import GraphCompiler
from combo.system.aligner import BEST_PATH, Aligner


@torch.no_grad()
def write_inputs(folder: Path, settings: Any) -> str:
    """Write the arrays and facts that the tasks need, and return a line that describes them."""
    system = combo.load(settings.checkpoint, "cpu")
    model, gaussians, vocabulary = system.model, system.model.gaussians, system.vocabulary
    dev = list(load_split(settings.corpus, "dev", vocabulary.whole_words))
    stride = max(1, int(sum(cut.duration for cut in dev) / settings.seconds))
    cuts = pack(dev[::stride], lambda cut: cut.duration, settings.seconds)[0]
    CutSet.from_cuts(cuts).to_file(folder / "cuts.jsonl")
    (batch,) = system.batches(cuts, max_frames=2**30)
    frames, transcripts = model.frames(batch), [utterance.words for utterance in batch.utterances]
    alignment = Aligner(model, vocabulary, system.engine(), BEST_PATH).align_batch(batch)
    graphs = GraphCompiler(vocabulary, model.hmm, model.tree).training_graphs(transcripts)
    waveforms = [read_audio(cut, model.front_end.sample_rate) for cut in cuts]
    arrays = {
        "samples": np.concatenate(waveforms),
        "sample_splits": splits_of([len(waveform) for waveform in waveforms]),
        "frames": frames.values,
        "frame_splits": frames.splits,
        "scores": Decodable(model.emissions, frames, model.score_scale).scores().values,
        "aligned_frames": alignment.frames,
        "aligned_states": alignment.states,
        "means": gaussians.means,
        "precisions": (-gaussians.log_variances).exp(),
        "weights": gaussians.log_weights().exp(),
        "gaussian_splits": gaussians.splits,
        "training_arcs": np.concatenate([graph.arcs for graph in graphs]),
        "training_splits": splits_of([len(graph.arcs) for graph in graphs]),
        "decoding_arcs": system.graph.arcs,
        "decoding_words": system.graph.words,
    }
    for name, values in arrays.items():
        np.save(folder / name, values.detach().numpy() if torch.is_tensor(values) else values)
    facts = {key: getattr(settings, key) for key in ("checkpoint", "device", "beams")}
    facts |= {"transcripts": transcripts, "words": vocabulary.words}
    facts |= {"sample_rate": model.front_end.sample_rate, "scale": 1 / system.weights.lm_weight}
    (folder / "facts.json").write_text(json.dumps(facts))
    return (
        f"{len(frames.values):,} frames of {len(cuts)} utterances; {len(gaussians.means):,} "
        f"Gaussians in {system.num_states:,} states; a graph of {len(system.graph.arcs):,} arcs; "
        f"device {settings.device}"
    )
