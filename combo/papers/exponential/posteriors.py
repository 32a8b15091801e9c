"""Log posteriors of phones, from the masses that SPIF or a network gives them."""

from torch import Tensor, nn

from combo.common.storage import storable
from combo.features.frames import Frames


def log_posteriors(masses: Tensor, floor: float) -> Tensor:
    """Of a point on the simplex with no value under about ``floor``. No mass at all is uniform."""
    shares = (masses / masses.sum(1, keepdim=True).clamp(min=1e-20)).clamp(min=floor)
    return (shares / shares.sum(1, keepdim=True)).log()


@storable
class PhonePosteriors(nn.Module):
    """From a network's log posteriors to those of ``classes`` phones, given each output's phone."""

    phones: Tensor

    def __init__(self, phones: Tensor, classes: int, floor: float) -> None:
        super().__init__()
        self.classes, self.floor = classes, floor
        self.register_buffer("phones", phones)

    def forward(self, frames: Frames) -> Frames:
        zeros = frames.values.new_zeros(len(frames.values), self.classes)
        masses = zeros.index_add(1, self.phones, frames.values.exp())
        return frames.with_values(log_posteriors(masses, self.floor))
