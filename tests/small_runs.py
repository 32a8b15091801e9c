"""Runs that take a second or two, and a reader of the event files that they leave."""

import struct
from collections import defaultdict

from tensorboardX.proto.event_pb2 import Event
from tensorboardX.proto.plugin_hparams_pb2 import HParamsPluginData

from tests.small_corpus import copy_some

BRIEFLY = [
    "device=cpu",
    "method.systems=[mono]",
    "method.mono.iterations=3",
    "method.mono.gaussians=150",
    "tuning.acoustic_scale=false",
    "tuning.lm_weights=[12]",
    "tuning.insertion_penalties=[0]",
    "decode.pruning.max_active=300",
]


def small_demo(demo_root, tmp_path_factory):
    """Return a folder with a few utterances of the demo corpus, which is made once."""
    root = tmp_path_factory.getbasetemp() / "small-demo"
    if not root.exists():
        copy_some(demo_root, root)
    return root


def arrays(checkpoint):
    """Return the bytes of all a checkpoint's files, by name."""
    return {path.name: path.read_bytes() for path in checkpoint.iterdir()}


def read_events(folder):
    """Return the steps and values of each tag in a folder's event files, and the hparams."""
    points, hparams = defaultdict(list), []
    for event in _events(folder):
        for value in event.summary.value:
            if value.HasField("simple_value"):
                points[value.tag].append((event.step, value.simple_value))
            elif value.tag.endswith("session_start_info"):
                data = HParamsPluginData.FromString(value.metadata.plugin_data.content)
                settings = data.session_start_info.hparams.items()
                hparams.append({key: item.ListFields()[0][1] for key, item in settings})
    return dict(points), hparams


def _events(folder):
    """Yield the events of TFRecord files, in which a length and each record have a checksum."""
    for path in sorted(folder.glob("*tfevents*")):
        data, start = path.read_bytes(), 0
        while start + 12 <= len(data):
            (length,) = struct.unpack_from("<Q", data, start)
            if start + length + 16 <= len(data):  # The last may still be being written.
                yield Event.FromString(data[start + 12 : start + 12 + length])
            start += length + 16
