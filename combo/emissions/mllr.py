"""MLLR: affine transforms of the Gaussians' means, shared by the classes of a regression tree.

In Kaldi these are ``gmm-make-regtree`` and ``gmm-est-regtree-mllr``. The more speech a speaker has,
the further down the tree the classes get transforms of their own.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from combo.common.parallel import one_thread
from combo.common.storable import storable
from combo.config.decoding import MllrConfig
from combo.emissions.gaussian import GaussianMixtures
from combo.emissions.mixtures import GaussianStatistics
from combo.features.transforms import weighted_scatter


@storable
@dataclass(frozen=True)
class RegressionTree:
    """A binary tree of classes of Gaussians. Node 0 is the root, and parents come before children.

    Attributes:
        parents: The parent of each node, or -1 for the root.
        leaves: The leaf node of each Gaussian.
    """

    parents: np.ndarray
    leaves: np.ndarray

    @staticmethod
    @one_thread()
    def grow(model: GaussianMixtures, is_speech: np.ndarray, classes: int) -> "RegressionTree":
        """Return a tree of up to ``classes`` leaves, by clustering the means of ``model``.

        The first split parts silence from speech, by the mask ``is_speech`` over the Gaussians.
        Each later one halves the most scattered class.
        """
        scaled = model.means / (model.log_variances.mean(0) / 2).exp()
        points = scaled.detach().double().cpu().numpy()
        if classes == 1:
            return RegressionTree(np.array([-1]), np.zeros(len(points), np.int64))
        parents, leaves = [-1, 0, 0], 1 + is_speech.astype(np.int64)
        for _ in range(classes - 2):
            members = {node: np.flatnonzero(leaves == node) for node in np.unique(leaves)}
            scatters = {
                leaf: len(rows) * points[rows].var(0).sum() for leaf, rows in members.items()
            }
            node = max(scatters, key=scatters.__getitem__)
            if not scatters[node]:
                break
            leaves[members[node]] = len(parents) + _halve(points[members[node]])
            parents += [node, node]
        return RegressionTree(np.array(parents), leaves)


@torch.no_grad()
def estimate_mllr(
    model: GaussianMixtures,
    statistics: GaussianStatistics,
    tree: RegressionTree,
    config: MllrConfig,
) -> Tensor:
    """Return a transform ``[A, b]`` for each node, (nodes, dimension, dimension + 1).

    ``statistics`` are those of one speaker under ``model``. Each transform is pulled towards its
    parent's by a prior, and a node with too few frames takes its parent's as it is. With too few
    frames, the root falls back to an offset, or to the identity.
    """
    dimension, device = model.means.shape[1], model.means.device
    extended = nn.functional.pad(model.means.double(), (0, 1), value=1.0)
    precisions, counts = (-model.log_variances.double()).exp(), statistics.occupancy
    weights, targets = counts[:, None] * precisions, statistics.moments[:, :dimension] * precisions
    # Row r of a node's transform solves quadratic[node, r] @ row = linear[node, r]. A node's
    # statistics include those of all the nodes below it.
    totals = counts.new_zeros(len(tree.parents))
    linear = counts.new_zeros(len(totals), dimension, dimension + 1)
    quadratic = counts.new_zeros(*linear.shape, dimension + 1)
    leaves = torch.from_numpy(tree.leaves).to(device)
    for node in reversed(range(len(totals))):
        members = (leaves == node) & (counts > 0)
        totals[node] += counts[members].sum()
        linear[node] += targets[members].T @ extended[members]
        quadratic[node] += weighted_scatter(extended[members], weights[members])
        if node:
            for sums in (totals, linear, quadratic):
                sums[tree.parents[node]] += sums[node]

    transforms = torch.eye(dimension, dimension + 1).to(linear).repeat(len(totals), 1, 1)
    ridge = 1e-6 * torch.eye(dimension + 1).to(linear)
    for node, count in enumerate(totals.tolist()):
        transform = transforms[max(tree.parents[node], 0)].clone()
        residual = linear[node] - torch.einsum("rij,rj->ri", quadratic[node], transform)
        if count >= config.min_frames:
            # The prior counts as frames like the root's, which the parent's transform fits.
            prior = config.prior_frames * quadratic[0] / totals[0]
            transform += torch.linalg.solve(quadratic[node] + prior + ridge, residual)
        elif node == 0 and count >= config.min_offset_frames:
            transform[:, -1] += residual[:, -1] / quadratic[0, :, -1, -1]
        transforms[node] = transform
    return transforms.float()


@torch.no_grad()
def transform_means(
    model: GaussianMixtures, tree: RegressionTree, transforms: Tensor
) -> GaussianMixtures:
    """Return ``model`` with each mean moved by its leaf's transform from :func:`estimate_mllr`."""
    means, leaves = model.means.clone(), torch.from_numpy(tree.leaves).to(transforms.device)
    for node in np.unique(tree.leaves):
        members = leaves == node
        means[members] = torch.addmm(
            transforms[node, :, -1], means[members], transforms[node, :, :-1].T
        )
    return GaussianMixtures(model.sizes, means, model.log_variances, model.weight_logits)


def _halve(points: np.ndarray) -> np.ndarray:
    """Return the side of each point by two-means, from a cut across the principal axis."""
    centred = points - points.mean(0)
    side = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
    for _ in range(5):
        one, other = centred[side].mean(0), centred[~side].mean(0)
        side = centred @ (one - other) > (one @ one - other @ other) / 2
    return side
