"""Test the formula of a seasonal component."""

import numpy as np
import pytest
import torch
from helpers import assert_close, random_rows, randomise

import mogptk_mohsm as mm
from mogptk_mohsm._kernels import evaluate, reference
from mogptk_mohsm._kernels.parameter import set_buffer
from mogptk_mohsm._kernels.spectra import as_harmonics


def kernel_with_seasons(seed):
    """Return a random kernel in which three of four components are seasonal, and its generator."""
    kernel = mm.MOHSMKernel(3, Q=[2, 2], envelope=["gaussian", "matern12", "matern32", "gaussian"])
    rng = np.random.default_rng(seed)
    randomise(kernel, rng)
    for component in kernel.kernels[:3]:
        set_buffer(component, "season", rng.uniform(0.5, 4.0, 2))
    return kernel, rng


@pytest.mark.parametrize("seed", range(4))
def test_the_tuned_loops_give_the_references_values_and_gradients(seed):
    kernel, rng = kernel_with_seasons(seed)
    X, other = (torch.as_tensor(random_rows(rng, n, 3, 1)) for n in (37, 21))
    weights, results = torch.as_tensor(rng.normal(size=(37, 21))), []
    for covariance in (evaluate.covariance, reference.covariance):
        K = covariance(kernel.terms(), X.requires_grad_(), other)
        gradients = torch.autograd.grad((weights * K).sum(), [X, *kernel.parameters()])
        results.append([K.detach(), torch.cat([gradient.ravel() for gradient in gradients])])
    for tuned, plain in zip(*results, strict=True):
        assert_close(tuned.numpy(), plain.numpy(), 1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_a_season_is_a_valid_covariance(seed):
    kernel, rng = kernel_with_seasons(seed)
    eigenvalues = np.linalg.eigvalsh(kernel(random_rows(rng, 150, 3, 1)).detach().numpy())
    assert eigenvalues[0] > -1e-12 * eigenvalues[-1]


def test_under_a_gaussian_envelope_a_season_is_a_sum_of_the_papers_components():
    kernel = mm.MOHSMKernel(1)
    set_buffer(kernel[0], "season", np.array([5.0, 3.0]))
    terms = kernel.terms()
    X = torch.as_tensor(random_rows(np.random.default_rng(0), 30, 1, 1))
    harmonics = as_harmonics(terms.numpy(), 200.0).map(torch.as_tensor)
    assert len(harmonics.envelope) == 41
    expected = reference.covariance(terms, X, X).detach().numpy()
    assert_close(reference.covariance(harmonics, X, X).numpy(), expected, 1e-9)
