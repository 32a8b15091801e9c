"""Fuses the CTM files of any recognisers."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from combo.common.files import write_text
from combo.corpus.faults import Faults, report
from combo.fusion.config import FileFusionConfig
from combo.fusion.rover import rover
from combo.scoring.ctm import Track, read_ctm
from combo.scoring.hypotheses import Hypothesis, format_ctm

_CHANNEL_NUMBERS = {"a": "1", "b": "2"}


def fuse_files(config: FileFusionConfig) -> None:
    """Write the fused CTM, sorted by id and channel as sclite wants it.

    A CTM has no line for an utterance with no words, so an input that lacks one votes for none.
    """
    inputs = []
    with Faults() as faults:
        for path in config.inputs:
            with faults.collecting():
                inputs.append(
                    read_ctm(Path(path).expanduser(), config.encoding, config.uses_confidences)
                )
    inputs = _with_shared_channel_names(inputs)
    tracks = sorted({track for each in inputs for track in each})
    for path, each in zip(config.inputs, inputs, strict=True):
        missing = [f"{name} {channel}" for name, channel in tracks if (name, channel) not in each]
        report(f"Utterances for which {path} has no words", missing)
    parts = []
    for name, channel in tracks:
        fused = rover([each.get((name, channel), Hypothesis(())) for each in inputs], config)
        parts.append(format_ctm({name: fused}, channel))
    write_text(Path(config.out).expanduser(), "".join(parts))


def _with_shared_channel_names(
    inputs: Sequence[Mapping[Track, Hypothesis]],
) -> list[dict[Track, Hypothesis]]:
    """Name each channel as the first input that has it does.

    Recognisers call an only channel 0, 1 or A, and a pair 1 and 2 or A and B.
    """
    channels = [{channel for _, channel in each} for each in inputs]
    is_mono = all(len(own) <= 1 for own in channels)
    names: dict[str, str] = {}
    renamed = []
    for each, own in zip(inputs, channels, strict=True):
        keys = {c: "" if is_mono else _CHANNEL_NUMBERS.get(c.lower(), c.lower()) for c in own}
        if len(set(keys.values())) < len(keys):  # a file with both 1 and A means two channels
            renamed.append(dict(each))
            continue
        shared = {channel: names.setdefault(key, channel) for channel, key in keys.items()}
        renamed.append({(name, shared[channel]): words for (name, channel), words in each.items()})
    return renamed
