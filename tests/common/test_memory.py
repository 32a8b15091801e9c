import pytest

from combo.common.memory import in_parts


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("CUDA out of memory. Tried")])
def test_work_is_halved_until_it_fits(error):
    def work(part, room=2):
        if part.stop - part.start > room:
            raise error
        return list(range(7))[part]

    assert in_parts(work, 7) == [[0], [1, 2], [3, 4], [5, 6]]
    with pytest.raises(type(error)):
        in_parts(lambda part: work(part, 0), 7)


def test_any_other_error_is_not_retried():
    parts = []

    def work(part):
        parts.append(part)
        raise RuntimeError("shapes differ")

    with pytest.raises(RuntimeError):
        in_parts(work, 8)
    assert len(parts) == 1
