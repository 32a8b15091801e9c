"""Kaldi's side of each task, through its Python packages.

They are imported where they are used, since kaldi-hmm-gmm hangs if it follows kaldifst.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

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

_SCORED_FRAMES = 256


def features(inputs: Inputs) -> list[Run]:
    """Time the MFCC without dither, which would slow it, and without copying the frames out."""
    import kaldi_native_fbank as knf

    options = knf.MfccOptions()
    options.frame_opts.samp_freq, options.frame_opts.dither = inputs.sample_rate, 0
    options.use_energy, options.mel_opts.num_bins = False, 23
    waveforms = [(samples * 32768).tolist() for samples in inputs.parts("samples", "sample_splits")]

    def extract() -> None:
        for waveform in waveforms:
            extractor = knf.OnlineMfcc(options)
            extractor.accept_waveform(inputs.sample_rate, waveform)
            extractor.input_finished()

    return [timed(extract)[0]]


def _mixture(inputs: Inputs, gaussians: slice) -> Any:
    import kaldi_hmm_gmm

    mixture = kaldi_hmm_gmm.DiagGmm(*inputs.means[gaussians].shape)
    mixture.set_invvars_and_means(inputs.precisions[gaussians], inputs.means[gaussians])
    mixture.set_weights(inputs.weights[gaussians])
    mixture.compute_gconsts()
    return mixture


def scoring(inputs: Inputs) -> list[Run]:
    """Time all Gaussians as one mixture, which is spared the sum within each state."""
    mixture = _mixture(inputs, slice(None))
    blocks = np.split(inputs.frames, range(_SCORED_FRAMES, len(inputs.frames), _SCORED_FRAMES))
    return [timed(lambda: [len(mixture.log_likelihoods_matrix(block)) for block in blocks])[0]]


def statistics(inputs: Inputs) -> list[Run]:
    """Time the accumulator. It takes one frame in a call, so the calls' own time counts too."""
    import kaldi_hmm_gmm

    model, sums = kaldi_hmm_gmm.AmDiagGmm(), kaldi_hmm_gmm.AccumAmDiagGmm()
    for span in pairwise(inputs.gaussian_splits):
        model.add_pdf(_mixture(inputs, slice(*span)))
    sums.init(model, kaldi_hmm_gmm.GmmUpdateFlags.kGmmAll)
    pairs = list(
        zip(inputs.frames[inputs.aligned_frames], inputs.aligned_states.tolist(), strict=True)
    )
    return [timed(lambda: [sums.accumulate_for_gmm(model, *pair, 1.0) for pair in pairs])[0]]


def _fst(arcs: np.ndarray, words: np.ndarray) -> Any:
    """Return an FST of arcs in k2's layout. Its input labels are tied states plus one."""
    import kaldifst

    fst, costs = kaldifst.StdVectorFst(), -arcs.view(np.float32)[:, 3]
    for _ in range(arcs[:, 1].max()):
        fst.add_state()
    fst.start = 0
    for (source, target, label, _), word, cost in zip(arcs, words, costs, strict=True):
        if label < 0:
            fst.set_final(source, float(cost))
        else:
            fst.add_arc(source, kaldifst.StdArc(label + 1, word, float(cost), target))
    return kaldifst.StdConstFst(fst)


def _search(
    inputs: Inputs, fsts: Sequence[Any], beam: float, scale: float
) -> tuple[Run, list[Any]]:
    """Time a search, and return the input and the output labels of each best path."""
    import kaldi_decoder
    import kaldifst

    options = kaldi_decoder.FasterDecoderOptions(beam, MAX_ACTIVE)
    scores = inputs.parts("scores", "frame_splits")
    decodables = [kaldi_decoder.DecodableCtc(matrix * scale) for matrix in scores]

    def best_path(fst: Any, decodable: Any) -> Any:
        decoder = kaldi_decoder.FasterDecoder(fst, options)
        decoder.decode(decodable)
        return decoder.get_best_path()[1]

    run, paths = timed(lambda: list(map(best_path, fsts, decodables)))
    return run, [kaldifst.get_linear_symbol_sequence(path)[1:3] for path in paths]


def alignment(inputs: Inputs) -> list[Run]:
    fsts = [_fst(arcs, 0 * arcs[:, 0]) for arcs in inputs.parts("training_arcs", "training_splits")]
    run, paths = _search(inputs, fsts, ALIGNMENT_BEAM, ALIGNMENT_SCALE)
    return [assess_states(inputs, run, [np.array(labels) - 1 for labels, _ in paths])]


def decoding(inputs: Inputs) -> list[Run]:
    fsts, runs = [_fst(inputs.decoding_arcs, inputs.decoding_words)] * len(inputs.transcripts), []
    for beam in inputs.beams:
        run, paths = _search(inputs, fsts, beam, inputs.scale)
        runs.append(assess_words(inputs, run, [words for _, words in paths], beam))
    return runs
