"""combo's side of each task, on the engine that ``inputs`` names."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from lhotse import CutSet

import combo
from benchmarks.contender import (
    ALIGNMENT_BEAM,
    ALIGNMENT_SCALE,
    MAX_ACTIVE,
    Inputs,
    Run,
    assess_states,
    assess_words,
    timed,
)
from combo.common.ragged import pack
from combo.config.decoding import Pruning, SearchConfig
from combo.config.features import MfccConfig
from combo.emissions.base import Decodable, Occupancy
from combo.emissions.gaussian import GaussianMixtures
from combo.features.frames import Frames
from combo.features.mfcc import Mfcc
from combo.graphs.fsa import Graph
from combo.search.engine import choose_engine

_SCORED_FRAMES, _SEARCHED_FRAMES, _LOSS_SECONDS = 4096, 5000, 60


@torch.no_grad()
def features(inputs: Inputs) -> list[Run]:
    mfcc = Mfcc(MfccConfig(), inputs.sample_rate).to(inputs.device)
    waveforms = [torch.from_numpy(samples) for samples in inputs.parts("samples", "sample_splits")]
    return [timed(lambda: mfcc(waveforms))[0]]


def _gaussians(inputs: Inputs) -> tuple[GaussianMixtures, torch.Tensor]:
    parts = (inputs.means, -np.log(inputs.precisions), np.log(inputs.weights))
    model = GaussianMixtures(np.diff(inputs.gaussian_splits), *map(torch.from_numpy, parts))
    return model.to(inputs.device), torch.from_numpy(inputs.frames).to(inputs.device)


@torch.no_grad()
def scoring(inputs: Inputs) -> list[Run]:
    model, frames = _gaussians(inputs)
    model(frames[:1])
    return [timed(lambda: [len(model(block)) for block in frames.split(_SCORED_FRAMES)])[0]]


def statistics(inputs: Inputs) -> list[Run]:
    model, frames = _gaussians(inputs)
    rows = torch.from_numpy(inputs.aligned_frames).long()
    states = torch.from_numpy(inputs.aligned_states).long()
    occupancy, sums = Occupancy(rows, states, torch.ones(len(rows))), model.new_statistics()
    work = partial(model.accumulate, sums, frames, occupancy.to(frames.device))
    work()
    return [timed(work)[0]]


def _searcher(inputs: Inputs) -> Callable[[Sequence[Graph], Pruning], tuple[Run, list[Any]]]:
    """Return what times a search of the scores, and gives the arcs of each best path."""
    device = torch.device(inputs.device)
    engine = choose_engine(SearchConfig(inputs.engine), device)
    scores = Frames(torch.from_numpy(inputs.scores).to(device), np.diff(inputs.frame_splits))
    batches = scores.pieces(_SEARCHED_FRAMES) if device.type == "cpu" else [scores]

    def search(graphs: Sequence[Graph], pruning: Pruning, batches: list[Frames]) -> list[Any]:
        paths: list[Any] = []
        for batch in batches:
            batch_graphs = graphs[len(paths) : len(paths) + len(batch.lengths)]
            for trellis in engine.search(batch_graphs, Decodable.of(batch), pruning):
                if trellis:
                    paths.append(trellis.graph_arcs[trellis.best_path(pruning.acoustic_scale)])
                else:
                    paths.append([])
        return paths

    def run(graphs: Sequence[Graph], pruning: Pruning) -> tuple[Run, list[Any]]:
        # A first search loads the kernels and converts the graph.
        search(graphs, pruning, [scores.part(slice(0, 1))])
        return timed(lambda: search(graphs, pruning, batches))

    return run


def _graph(arcs: np.ndarray) -> Graph:
    return Graph(arcs, *[np.zeros(len(arcs), np.int32)] * 3)


def alignment(inputs: Inputs) -> list[Run]:
    graphs = [_graph(arcs) for arcs in inputs.parts("training_arcs", "training_splits")]
    run, paths = _searcher(inputs)(graphs, Pruning(ALIGNMENT_BEAM, 0, MAX_ACTIVE, ALIGNMENT_SCALE))
    states = [graph.labels[path] for graph, path in zip(graphs, paths, strict=True)]
    return [assess_states(inputs, run, states)]


def decoding(inputs: Inputs) -> list[Run]:
    search, runs = _searcher(inputs), []
    graphs, words = [_graph(inputs.decoding_arcs)] * len(inputs.transcripts), inputs.decoding_words
    for beam in inputs.beams:
        run, paths = search(graphs, Pruning(beam, 0, MAX_ACTIVE, inputs.scale))
        runs.append(assess_words(inputs, run, [words[path].tolist() for path in paths], beam))
    return runs


def _loss(inputs: Inputs, make: Callable[[combo.System], Any]) -> list[Run]:
    """Time a loss and its gradient on a minute of speech, once its competitors are made."""
    system = combo.load(inputs.checkpoint, inputs.device, inputs.engine)
    cuts = CutSet.from_file(inputs.folder / "cuts.jsonl")
    first_minute = pack(cuts, lambda cut: cut.duration, _LOSS_SECONDS)[0]
    loss, batches = make(system), list(system.batches(first_minute))

    def step() -> None:
        for batch in batches:
            loss(batch).backward()

    step()
    return [timed(step)[0]]


mmi = partial(_loss, make=partial(combo.MMILoss, boost=0.1))
mpe = partial(_loss, make=combo.MPELoss)
lf_mmi = partial(_loss, make=partial(combo.MMILoss, lattice_free=True))
