import numpy as np
import scipy.linalg
import torch

from combo.training.lda_mllt import lda_matrix


def class_statistics(frames, classes):
    sums = frames.new_zeros(5, frames.shape[1]).index_add(0, classes, frames)
    return classes.bincount().double(), sums, frames.T @ frames


def labelled_frames():
    classes = torch.randint(5, (2000,))
    return (torch.randn(2000, 6) @ torch.randn(6, 6) + torch.randn(5, 6)[classes]).double(), classes


def test_lda_solves_the_generalised_eigenproblem():
    frames, classes = labelled_frames()
    means = torch.stack([frames[classes == c].mean(0) for c in range(5)])[classes]
    within, between = (np.cov(values.T, bias=True) for values in (frames - means, means))
    expected = scipy.linalg.eigh(between, within)[1][:, ::-1][:, :3].T
    found = lda_matrix(*class_statistics(frames, classes), 3)
    np.testing.assert_allclose(found.abs(), np.abs(expected), atol=1e-6)


def test_lda_ignores_a_repeated_input():
    frames, classes = labelled_frames()
    doubled = torch.cat([frames, frames], dim=1)
    once, twice = (x @ lda_matrix(*class_statistics(x, classes), 3).T for x in (frames, doubled))
    torch.testing.assert_close(once.abs(), twice.abs(), atol=1e-4, rtol=0)


def test_lda_of_nearly_collinear_streams_holds_on_new_frames():
    frames, classes = labelled_frames()
    copy = frames.float() @ torch.randn(6, 6) + 1e-6 * torch.randn(2000, 6)
    both = torch.cat([frames, copy.double()], dim=1)
    matrix = lda_matrix(*class_statistics(both, classes), 12)
    disturbed = (both + 1e-5 * torch.randn_like(both)) @ matrix.T
    torch.testing.assert_close(disturbed, both @ matrix.T, atol=0.1, rtol=0)
    alone = frames @ lda_matrix(*class_statistics(frames, classes), 3).T
    torch.testing.assert_close(disturbed[:, :3].abs(), alone.abs(), atol=0.01, rtol=0)
