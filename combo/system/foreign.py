"""Users' own emission modules in checkpoints: their tensors are stored, and never their code."""

from torch import Tensor, nn

from combo.common.errors import ComboError
from combo.common.storage import storable


@storable
class ForeignModule(nn.Module):
    """Stands in a checkpoint for a module of a class that combo does not know."""

    def __init__(self, name: str, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.name, self.tensors = name, tensors

    def fill(self, module: nn.Module | None, place: object) -> nn.Module:
        """``module`` with the stored tensors."""
        if module is None:
            raise ComboError(
                f"The emissions of {place} are a {self.name}, whose code is not stored. "
                f"Open it from Python, with combo.load(path, emissions={self.name}(...)). "
                "For the command line to open it, mark the class @storable and save it again."
            )
        try:
            module.load_state_dict(self.tensors)
        except RuntimeError as error:
            raise ComboError(f"The {self.name} in {place} does not fit: {error}") from error
        return module
