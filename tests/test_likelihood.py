"""The likelihood fit that the covariances of archives share."""

import torch

from pgd.geostat.covariance.likelihood import deviance, fit_positive

CASES = torch.randn(20, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
MOMENTS = CASES.T @ CASES / len(CASES)


def test_the_deviance_and_its_gradient_are_a_gaussians():
    matrix = (MOMENTS.flip(0, 1) + torch.eye(5)).requires_grad_()
    value, expected = deviance(matrix, MOMENTS), (matrix.logdet() + (matrix.inverse() @ MOMENTS).trace()) / 5
    assert torch.allclose(value, expected)
    assert torch.allclose(*(torch.autograd.grad(loss, matrix)[0] for loss in (value, expected)))


@torch.no_grad()
def test_the_likeliest_variances_are_the_mean_squares():
    starts = [torch.zeros(5).double()]
    (variances,) = fit_positive(lambda variances: deviance(variances.diag(), MOMENTS), starts, 0.0, (-9, 9), 40)
    assert torch.allclose(variances, MOMENTS.diagonal(), rtol=1e-3)
