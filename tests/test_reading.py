import io

import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, surface, waves
from matplotlib.figure import Figure

import mogptk_mohsm as mm
from mogptk_mohsm._kernels.spectra import spectral_density, wigner_spectrum

PLOTS = sorted(name for name in dir(mm.MOHSM) if name.startswith("plot_"))


def test_components_are_in_the_datas_units():
    dataset = waves()
    dataset[1].transform(mogptk.TransformLinear(5.0, 100.0))
    model = mm.MOHSM(dataset)
    values = {
        "weight": [1, 2],
        "mean": 0.25,
        "variance": (2 * np.pi * 0.1) ** 2,
        "lengthscale": 0.2,
        "center": 7,
        "delay": [1, -2],
        "phase": [0.1, 0.4],
    }
    for name, value in values.items():
        getattr(model.gpr.kernel[0], name).assign(value)
    expected = {
        "center": 9,
        "width": 5,
        "frequency": 0.25,
        "period": 4,
        "bandwidth": 0.1,
        "amplitude": 200,
        "delay": 3,
        "phase": 0.3,
    }
    assert model.components().set_index("channel").loc[
        "b", list(expected)
    ].to_dict() == pytest.approx(expected)
    assert model.delays().to_dict("list") == {"a": [0.0], "b": [3.0]}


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
    cut = (
        kernel(on_channel_one(2 + lag / 2), on_channel_one(2 - lag / 2)).diagonal().detach().numpy()
    )
    numerical = np.trapezoid(cut * np.cos(omega[:, None] * lag), lag)
    assert_close(
        wigner_spectrum(kernel.terms().numpy(), 1, np.array([2.0]), omega)[:, 0], numerical, 3e-4
    )


@pytest.mark.parametrize("envelope", ["gaussian", "matern12", "matern32"])
def test_two_frequency_density_equals_a_numerical_transform(envelope):
    kernel, omega, x = shaped_kernel(envelope), np.linspace(-3, 3, 13), np.linspace(-14, 16, 1001)
    transform = np.exp(-1j * omega[:, None] * x) * (x[1] - x[0]) / (2 * np.pi)
    numerical = transform @ kernel(on_channel_one(x)).detach().numpy() @ transform.conj().T
    assert_close(spectral_density(kernel.terms().numpy(), 1, omega), numerical, 3e-4)


def dated(channels):
    x, names = np.arange(30), ["US$ per \\bar{$", "=b", *"cdefgh"][:channels]
    frame = pd.DataFrame(
        {n: np.sin(x / 3 + j) for j, n in enumerate(names)}, pd.date_range("2020-05-01", periods=30)
    )
    dataset = mm.read_table(frame)
    dataset[0].remove_range("2020-05-10", "2020-05-14")
    return dataset


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize(("kind", "channels"), [(mm.MOHSM, 2), (mm.HSM, 5)])
def test_every_plot_shows_finite_values_and_renders(plot, kind, channels):
    model = kind(dated(channels), P=2)
    model.train(iters=2)
    fig, axes = getattr(model, plot)()
    assert isinstance(fig, Figure)
    ax = np.ravel(axes)[0]
    drawn = [
        item.get_array() for item in (*ax.images, *ax.collections) if item.get_array() is not None
    ]
    values = np.concatenate([np.ravel(v) for v in drawn or [line.get_ydata() for line in ax.lines]])
    assert np.isfinite(np.ma.filled(values, np.nan)).all()
    assert np.abs(values).max() > 0 or (kind, plot) == (mm.HSM, "plot_correlation_over_time")
    fig.savefig(io.BytesIO(), format="png", dpi=30)  # the first name would fail as mathematics


def test_the_posterior_is_drawn_on_real_dates():
    model = mm.MOHSM(dated(2))
    ax = model.plot_prediction()[1][1, 0]
    time, mean = ax.lines[0].get_data()
    assert (time[0], time[-1]) == (np.datetime64("2020-05-01"), np.datetime64("2020-05-30"))
    assert_close(mean, model.predict({"=b": time})[1][1], 1e-8)
    assert ax.get_title("left") == "=b"


def test_covariance_beside_a_reference():
    model = mm.MOHSM(waves())
    assert (
        model.plot_covariance(3 * model.K(model.dataset[0].X))[1][1].get_title()
        == "Reference (CMD 0.000)"
    )
    with pytest.raises(ValueError, match="80 points"):
        model.plot_covariance(np.eye(3))
    with pytest.raises(ValueError, match="one input dimension"):
        mm.MOHSM(surface()).plot_prediction()
