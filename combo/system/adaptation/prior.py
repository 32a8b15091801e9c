"""What the training speakers tell of a new speaker's fMLLR transform, for seconds of speech.

A transform has some 1,600 values, and a sentence cannot fix them all. So it is first sought among
the few directions in which the training speakers' own transforms differ, as in Povey and Yao, "A
basis representation of constrained MLLR transforms for robust adaptation". More directions undo the
error of taking the mean of a short utterance for its speaker's. From there, all the values move as
far as the speech outweighs some made-up frames that favour staying.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.storage import storable
from combo.emissions.gaussian import GaussianMixtures
from combo.features.row_update import TransformStatistics, weighted_scatter

_SPEAKER_DIRECTIONS, _OFFSET_DIRECTIONS = 48, 13
_PRIOR_WEIGHT = 10.0  # against the likelihood, whose neighbouring frames are far from independent
_STEPS, _PRIOR_SWEEPS = 8, 5


@storable
@dataclass(frozen=True, eq=False)
class TransformPrior:
    """The transforms of training speakers, as a Gaussian of low rank."""

    mean: np.ndarray  # (rows, columns)
    directions: np.ndarray  # (directions, rows, columns), each one standard deviation long
    quadratic: np.ndarray  # (rows, columns, columns): of one frame that is drawn from the model

    @staticmethod
    @torch.no_grad()
    def estimate(
        gaussians: GaussianMixtures, transforms: Tensor, offsets: Tensor
    ) -> "TransformPrior":
        """Learn a prior from what training has found.

        Args:
            transforms: Those of the training speakers, (speakers, rows, columns).
            offsets: The mean frames of short stretches of speech, (stretches, rows).
        """
        quadratic, known = _expected_quadratic(gaussians), transforms.double().cpu().numpy()
        mean = known.mean(0)
        deviations = (known - mean) / np.sqrt(len(known))
        # Directions are ranked by how much they change the likelihood.
        weighted = (deviations.transpose(1, 0, 2) @ quadratic).transpose(1, 0, 2)
        axes = np.linalg.eigh(_flat(deviations) @ _flat(weighted).T)[1][:, ::-1]
        count = min(_SPEAKER_DIRECTIONS, len(known) - 1)
        of_speakers = np.tensordot(axes[:, :count], deviations, (0, 0))

        shifts = offsets.double().cpu().numpy()
        _, sizes, axes = np.linalg.svd(shifts / np.sqrt(len(shifts)), full_matrices=False)
        shifts = (sizes[:, None] * axes)[:_OFFSET_DIRECTIONS]
        of_offsets = np.zeros((len(shifts), *mean.shape))
        of_offsets[:, :, -1] = shifts @ mean[:, :-1].T
        parts = (mean, np.concatenate([of_speakers, of_offsets]), quadratic)
        return TransformPrior(*(part.astype(np.float32) for part in parts))

    def transform(self, statistics: TransformStatistics, prior_frames: float) -> Tensor:
        """Return the likeliest transform. ``prior_frames`` is the number of made-up frames."""
        centre, quadratic = self._along_directions(statistics), self.quadratic.astype(np.float64)
        # Under these statistics alone, the centre would be the best transform.
        linear = (quadratic @ centre[:, :, None])[:, :, 0]
        linear[:, :-1] -= np.linalg.inv(centre[:, :-1]).T
        sums = (torch.from_numpy(prior_frames * part) for part in (linear, quadratic))
        smoothed = statistics + TransformStatistics(torch.tensor(prior_frames), *sums)
        return smoothed.maximise(torch.from_numpy(centre).float(), _PRIOR_SWEEPS)

    def _along_directions(self, statistics: TransformStatistics) -> np.ndarray:
        """Return the likeliest transform among the mean and its directions, by Newton's method."""
        mean, directions = self.mean.astype(np.float64), self.directions.astype(np.float64)
        count, squares = float(statistics.count), directions[:, :, :-1]
        weighted = (directions.transpose(1, 0, 2) @ statistics.quadratic.numpy()).transpose(1, 0, 2)
        curvature = _flat(weighted) @ _flat(directions).T + _PRIOR_WEIGHT * np.eye(len(directions))
        slope = (
            _flat(directions) @ statistics.linear.numpy().ravel() - _flat(weighted) @ mean.ravel()
        )
        # The determinant's own curvature has either sign. This bound on it keeps the steps short.
        relative = _flat(np.linalg.inv(mean[:, :-1]) @ squares)
        step = np.linalg.inv(curvature + count * relative @ relative.T)
        weights, transform = np.zeros(len(directions)), mean
        for _ in range(_STEPS):
            of_volume = count * _flat(squares) @ np.linalg.inv(transform[:, :-1]).T.ravel()
            weights = weights + step @ (slope + of_volume - curvature @ weights)
            transform = mean + np.tensordot(weights, directions, 1)
        before, after = (statistics.objective(torch.from_numpy(m)) for m in (mean, transform))
        return transform if after > before else mean


def _expected_quadratic(gaussians: GaussianMixtures) -> np.ndarray:
    """Return the quadratic statistics of one frame that is drawn from a state taken at random."""
    weights = gaussians.log_weights().exp()[:, None] / gaussians.num_states
    variances = gaussians.log_variances.exp()
    precisions = weights / variances
    of_means = weighted_scatter(nn.functional.pad(gaussians.means, (0, 1), value=1.0), precisions)
    of_spread = nn.functional.pad(precisions.T @ variances, (0, 1)).diag_embed()
    return (of_means + of_spread).cpu().numpy()


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(len(matrices), -1)
