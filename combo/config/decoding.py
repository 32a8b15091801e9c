"""The settings of searching and of adapting to a speaker.

A path scores its log-likelihood times the acoustic scale, plus its graph score, and beams are in
those units, as in Kaldi. A checkpoint carries its :class:`DecodeConfig`, so the names and fields of
that class and of its groups are part of the stored format.
"""

import math
from dataclasses import dataclass

from combo.common.errors import require
from combo.config.settings import Settings, group, setting

NETWORK_SCALE = 0.1  # the acoustic scale at which the lattice-free loss trains


@dataclass
class Pruning(Settings):
    """The beams of one search, and the scale at which it weighs the acoustic scores."""

    # Kaldi's beam of 13, with 7,000 states, takes 40% longer and gains next to nothing.
    beam: float = setting(
        12.0,
        "At each frame, a path is dropped if its log score is this far behind the best.",
        above=0,
    )
    lattice_beam: float = setting(
        6.0,
        "The lattice keeps the paths whose log scores end within this of the best. Zero keeps the "
        "best path alone.",
        at_least=0,
    )
    max_active: int = setting(5000, "At most this many states stay active at each frame.", above=0)
    acoustic_scale: float = setting(
        1 / 12,
        "The search multiplies log-likelihoods by this before it adds the graph's scores.",
        above=0,
    )
    retry_beam: float = setting(
        26.0, "A search that reaches no final state is made again with this beam.", above=0
    )


EXHAUSTIVE = Pruning(math.inf, math.inf, max_active=2**30, acoustic_scale=1.0)


@dataclass
class SearchConfig(Settings):
    """The choice of the code that searches."""

    key_prefix = "search."

    engine: str = setting(
        "auto",
        "This engine searches. With auto, it is k2 on a GPU that has it, and otherwise native. "
        "With batched, the native engine works as on a GPU, on any device.",
        choices=("auto", "k2", "native", "batched"),
    )


@dataclass
class FmllrConfig(Settings):
    """The estimation of a speaker's fMLLR transform."""

    key_prefix = "fmllr."

    min_frames: float = setting(
        500.0,
        "Without the prior, a speaker needs this many frames of speech for a full transform.",
        at_least=1,
    )
    min_diagonal_frames: float = setting(
        50.0,
        "Without the prior, a speaker needs this many frames for a scale and an offset, and with "
        "fewer gets no transform.",
        at_least=1,
    )
    max_frames: int = setting(
        30_000,
        "A speaker with more frames than this is subsampled. It must be at least twice min_frames.",
    )
    silence_weight: float = setting(
        0.01,
        "A frame of silence or noise has this weight, where one of speech has 1.",
        at_least=0,
        at_most=1,
    )
    iterations: int = setting(
        2,
        "The Gaussians' posteriors and the transform are estimated in turn this many times, on the "
        "same alignment.",
        at_least=1,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.max_frames >= 2 * self.min_frames,
            "fmllr.max_frames must be at least twice fmllr.min_frames.",
        )


@dataclass
class MllrConfig(Settings):
    """The estimation of a speaker's MLLR transforms, on a regression tree."""

    key_prefix = "decode.mllr."

    min_frames: float = setting(
        1000.0,
        "A regression class needs this many frames for a transform of its own, and with fewer "
        "takes its parent's.",
        at_least=1,
    )
    min_offset_frames: float = setting(
        50.0,
        "A speaker needs this many frames for one offset to all means, and with fewer is not "
        "adapted to.",
        at_least=1,
    )
    prior_frames: float = setting(
        3000.0,
        "Each transform is pulled towards its parent's, which counts as this many frames.",
        at_least=0,
    )


def _first_pass() -> Pruning:
    return Pruning(beam=7.5, lattice_beam=2.5, max_active=300)


@dataclass
class DecodeConfig(Settings):
    """All the passes by which a system decodes."""

    key_prefix = "decode."

    pruning: Pruning = group(
        Pruning,
        "These keys prune the last search. A graph of at most max_active states gets twice the "
        "beam.",
    )
    first_pass: Pruning = group(
        _first_pass,
        "These keys prune the searches that adapt to a speaker. Wider ones adapt no better.",
    )
    adaptation_passes: int = setting(
        2,
        "A speaker-adapted system searches and adapts this many times before its last search.",
        at_least=1,
    )
    prior_frames: float = setting(
        1000.0,
        "For a speaker with under 30 seconds of speech, fMLLR starts from a prior, which counts as "
        "this many frames. Zero does without it.",
        at_least=0,
    )
    fmllr: FmllrConfig = group(FmllrConfig, "These keys govern fMLLR in decoding.")
    mllr: MllrConfig = group(MllrConfig, "These keys govern MLLR, in the systems that have it.")
