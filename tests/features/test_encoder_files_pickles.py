import pytest
import torch

from combo import ComboError
from combo.features.encoder_files import PickledWeights

both_formats = pytest.mark.parametrize("is_archive", [True, False])


def saved(stored, folder, is_archive):
    torch.save(stored, path := folder / "weights.bin", _use_new_zipfile_serialization=is_archive)
    return path


@both_formats
def test_tensors_are_those_that_torch_saved(tmp_path, is_archive):
    values = torch.randn(4, 6)
    stored = torch.nn.BatchNorm1d(3).state_dict()
    stored.update(whole=values, view=values[1:, ::2].T, half=values.half(), brain=values.bfloat16())
    stored.update(parameter=torch.nn.Parameter(values + 1))
    weights = PickledWeights(saved(stored, tmp_path, is_archive))
    tensors = {name: weights.tensor(name) for name in weights.names()}
    torch.testing.assert_close(tensors, dict(stored), rtol=0, atol=0)


@both_formats
def test_a_function_that_the_file_names_is_refused_and_never_called(tmp_path, capsys, is_archive):
    class Greeting:
        def __reduce__(self):
            return print, ("called",)

    with pytest.raises(ComboError, match=r"weights\.bin.*names \w+\.print"):
        PickledWeights(saved({"weight": Greeting()}, tmp_path, is_archive))
    assert not capsys.readouterr().out


@both_formats
def test_a_truncated_file_is_refused_by_name(tmp_path, is_archive):
    path = saved({"weight": torch.ones(50)}, tmp_path, is_archive)
    whole = path.read_bytes()
    for size in range(0, len(whole), 37):
        path.write_bytes(whole[:size])
        with pytest.raises(ComboError, match=r"weights\.bin is damaged"):
            PickledWeights(path).tensor("weight")
