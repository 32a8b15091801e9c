import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

from combo.common.errors import ComboError
from combo.common.files import AppendOnlyFile, Blob


@contextmanager
def files_limited_to(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_threads_read_back_what_they_append_and_leave_no_file(tmp_path):
    file = AppendOnlyFile(tmp_path)

    def round_trip(number):
        arrays = [np.full((number, 3), number, np.float32), np.arange(number)]
        offset = file.append(*(array.data for array in arrays))
        copies = [np.empty_like(array) for array in arrays]
        file.read_into(offset, *(copy.data for copy in copies))
        return all(map(np.array_equal, arrays, copies))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(round_trip, range(200)))
    assert not list(tmp_path.iterdir())


def test_a_full_disk_is_named_and_spoils_nothing_that_was_written(tmp_path):
    file = AppendOnlyFile(tmp_path)
    file.append(b"before")
    with files_limited_to(2**20):
        with pytest.raises(ComboError, match=f"{tmp_path.name} cannot be written"):
            file.append(np.ones((2**10, 2**10)).data)
        assert file.append(b"after") == 6
    assert file.read(0, file.size) == b"beforeafter"


@pytest.mark.parametrize("size", [0, 10, 2**23])
def test_a_blob_is_the_same_from_a_file_and_from_a_pickle(tmp_path, size):
    data = np.random.default_rng(0).bytes(size)
    (tmp_path / "blob").write_bytes(data)
    blob = Blob.of(data)
    for copy in (Blob.open(tmp_path / "blob"), pickle.loads(pickle.dumps(blob))):
        assert (copy.digest, b"".join(copy.blocks())) == (blob.digest, data)
