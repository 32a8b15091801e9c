"""Fuses the CTM files of any recognisers by ROVER, as NIST's ``rover`` program does.

Lattices are fused in ``lattice_inputs``, which loads torch. This module does not.
"""

from pathlib import Path

from combo.common.errors import Faults, report
from combo.config.fusion import FileFusionConfig
from combo.fusion.rover import rover
from combo.language.spelling import Spelling
from combo.scoring.ctm import read_ctm, with_shared_channel_names
from combo.scoring.hypotheses import Hypothesis, format_ctm


def fuse_ctms(config: FileFusionConfig) -> str:
    """Return the fused CTM, sorted by id and channel as sclite wants it.

    A CTM has no line for an utterance with no words, so an input that lacks one votes for none.
    """
    ctms = []
    with Faults() as faults:
        for name in config.inputs:
            with faults.collecting():
                path = Path(name).expanduser()
                ctms.append(read_ctm(path, config.encoding, config.uses_confidences))
    ctms = with_shared_channel_names(ctms)
    tracks = sorted({track for ctm in ctms for track in ctm})
    for name, ctm in zip(config.inputs, ctms, strict=True):
        missing = [" ".join(track) for track in tracks if track not in ctm]
        report(f"Utterances for which {name} has no words", missing)
    spelling = Spelling(case=config.case, language=config.language)
    parts = []
    for key, channel in tracks:
        hypotheses = [ctm.get((key, channel), Hypothesis(())) for ctm in ctms]
        parts.append(format_ctm({key: rover(hypotheses, config, spelling)}, channel))
    return "".join(parts)
