"""Fuses the CTM files of any recognisers."""

from pathlib import Path

from combo.common.errors import Faults, report
from combo.config.fusion import FileFusionConfig
from combo.fusion.rover import rover
from combo.language.spelling import Spelling
from combo.scoring.ctm import read_ctm, with_shared_channel_names
from combo.scoring.hypotheses import Hypothesis, format_ctm


def fuse_files(config: FileFusionConfig) -> str:
    """Return the fused CTM, sorted by id and channel as sclite wants it.

    A CTM has no line for an utterance with no words, so an input that lacks one votes for none.
    """
    inputs = []
    with Faults() as faults:
        for path in config.inputs:
            with faults.collecting():
                inputs.append(
                    read_ctm(Path(path).expanduser(), config.encoding, config.uses_confidences)
                )
    inputs = with_shared_channel_names(inputs)
    tracks = sorted({track for each in inputs for track in each})
    for path, each in zip(config.inputs, inputs, strict=True):
        missing = [f"{name} {channel}" for name, channel in tracks if (name, channel) not in each]
        report(f"Utterances for which {path} has no words", missing)
    parts, spelling = [], Spelling(case=config.case, language=config.language)
    for name, channel in tracks:
        votes = [each.get((name, channel), Hypothesis(())) for each in inputs]
        fused = rover(votes, config, spelling)
        parts.append(format_ctm({name: fused}, channel))
    return "".join(parts)
