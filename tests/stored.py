"""Stored files that are wrong in spite of their checksums, as those of a faulty writer would be."""

import json

import safetensors.numpy

from combo.common import storage


def rewrite(path, change):
    """Call ``change(document, arrays)`` on what is stored, and store it with fitting checksums."""
    document = json.loads(path.read_text())
    arrays = safetensors.numpy.load_file(storage._arrays_file(path, document["checksum"]))
    change(document, arrays)
    document["checksum"] = storage._arrays_checksum(arrays)
    document["json_checksum"] = storage._json_checksum(document["value"])
    safetensors.numpy.save_file(arrays, storage._arrays_file(path, document["checksum"]))
    path.write_text(json.dumps(document))
