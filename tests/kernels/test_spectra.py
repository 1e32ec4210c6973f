"""Test the kernels' spectra against numerical Fourier transforms."""

import numpy as np
import pytest
from helpers import assert_close

import mogptk_mohsm as mm
from mogptk_mohsm._kernels.spectra import spectral_density, wigner_spectrum


def shaped_kernel(envelope, sharpness=0.6):
    kernel = mm.MOHSMKernel(2, envelope=envelope)
    for name, value in {
        "mean": 0.3,
        "variance": 0.8,
        "lengthscale": sharpness,
        "center": 1.5,
        "delay": [0, 0.5],
        "weight": 2,
    }.items():
        getattr(kernel[0], name).assign(value)
    return kernel


def on_channel_one(x):
    return np.column_stack([np.ones_like(x), x])


@pytest.mark.parametrize("sharpness", [0.6, 1e-3, 0.0])
@pytest.mark.parametrize("envelope", ["gaussian", "matern12", "matern32"])
def test_wigner_spectrum_equals_a_numerical_transform(envelope, sharpness):
    kernel, omega, lag = (
        shaped_kernel(envelope, sharpness),
        np.linspace(0, 5, 9),
        np.linspace(-20, 20, 1601),
    )
    covariance_by_lag = (
        kernel(on_channel_one(2 + lag / 2), on_channel_one(2 - lag / 2)).diagonal().detach().numpy()
    )
    numerical = np.trapezoid(covariance_by_lag * np.cos(omega[:, None] * lag), lag)
    assert_close(
        wigner_spectrum(kernel.terms().numpy(), 1, np.array([2.0]), omega)[:, 0], numerical, 3e-4
    )


@pytest.mark.parametrize("envelope", ["gaussian", "matern12", "matern32"])
def test_two_frequency_density_equals_a_numerical_transform(envelope):
    kernel, omega, x = shaped_kernel(envelope), np.linspace(-3, 3, 13), np.linspace(-14, 16, 1001)
    transform = np.exp(-1j * omega[:, None] * x) * (x[1] - x[0]) / (2 * np.pi)
    numerical = transform @ kernel(on_channel_one(x)).detach().numpy() @ transform.conj().T
    assert_close(spectral_density(kernel.terms().numpy(), 1, omega), numerical, 3e-4)
