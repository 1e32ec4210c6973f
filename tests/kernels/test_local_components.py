"""Test that events and regimes give the same covariance in every implementation."""

import numpy as np
import pytest
import torch
from helpers import SOLVED, assert_close

from mogptk_mohsm._inference.toeplitz import Cells, Toeplitz
from mogptk_mohsm._kernels import reference


@pytest.mark.long
def test_the_tuned_path_and_the_grid_agree_with_plain_torch(local_model):
    X, terms = local_model.gpr.X[::3], local_model.gpr.kernel.terms()
    assert terms.span.any() or terms.event.any()
    tuned, plain = local_model.gpr.kernel(X), reference.covariance(terms, X, X)
    assert_close(tuned.detach(), plain.detach())
    assert torch.linalg.eigvalsh(tuned.detach())[0] > -1e-8
    weights = torch.randn(len(X), len(X), generator=torch.Generator().manual_seed(20)).to(X)
    parameters = [component.weight for component in local_model.gpr.kernel.kernels]
    tuned_gradients = torch.autograd.grad((tuned * weights).sum(), parameters)
    plain_gradients = torch.autograd.grad((plain * weights).sum(), parameters)
    for actual, expected in zip(tuned_gradients, plain_gradients, strict=True):
        assert_close(actual, expected, SOLVED)
    channel, x = X.numpy().T
    cells = Cells(channel.astype(int), np.round(x - x.min()).astype(int), x)
    product = Toeplitz(terms.numpy(), 1.0, cells, cells)(weights[0].numpy())
    assert_close(product, plain.detach() @ weights[0], SOLVED)
