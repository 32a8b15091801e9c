"""A checkpoint that has been edited or damaged is refused, and never crashes the process."""

import json
import shutil

import pytest

import combo
from tests.checkpoints.test_formats import SAMPLES
from tests.stored import rewrite


def with_one_more_word(document):
    document["value"]["arguments"]["vocabulary"]["arguments"]["words"].insert(2, "aa")


@pytest.mark.parametrize(
    ("sample", "message"),
    [("format-5/prior", "wrong checksum"), ("format-1/single", "list of words")],
)
def test_a_word_that_is_added_to_the_list_is_refused(tmp_path, sample, message):
    path = shutil.copytree(SAMPLES / sample, tmp_path / "system") / "system.json"
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document, indent=7))
    combo.load(path.parent)
    with_one_more_word(document)
    path.write_text(json.dumps(document))
    with pytest.raises(combo.ComboError, match=rf"system\.json.*{message}"):
        combo.load(path.parent)


@pytest.mark.parametrize("value", [10**6, -7])
def test_no_index_of_a_checkpoint_may_be_out_of_range(tmp_path, value):
    def spoil(name, column):
        def change(_, arrays):
            arrays[name] = arrays[name].copy()
            arrays[name].reshape(len(arrays[name]), -1)[1, column] = value

        return change

    indices = [
        *(("/graph/arcs", column) for column in range(3)),
        *((f"/graph/{name}", 0) for name in ("words", "transitions")),
        *((f"/vocabulary/{name}", 0) for name in ("variant_splits", "phone_splits", "phones")),
        *((f"/weak_lm/{name}", 0) for name in ("splits", "targets", "labels")),
        ("/model/tree/nodes", 2),
        ("/model/emissions/sizes", 0),
    ]
    for number, (name, column) in enumerate(indices):
        folder = shutil.copytree(SAMPLES / "format-1" / "single", tmp_path / str(number))
        rewrite(folder / "system.json", spoil(name, column))
        with pytest.raises(combo.ComboError, match="damaged"):
            combo.load(folder)
