"""Test that the plots render and show the right values."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, surface, waves
from matplotlib.figure import Figure

import mogptk_mohsm as mm

PLOTS = sorted(name for name in dir(mm.MOHSM) if name.startswith("plot_"))


def dated(channels):
    x, names = np.arange(30), ["US$ per \\bar{$", "=b", *"cdefgh"][:channels]
    frame = pd.DataFrame(
        {n: np.sin(x / 3 + j) for j, n in enumerate(names)}, pd.date_range("2020-05-01", periods=30)
    )
    dataset = mm.read_table(frame)
    dataset[0].remove_range("2020-05-10", "2020-05-14")
    return dataset


@pytest.mark.slow
@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize(("kind", "channels"), [(mm.MOHSM, 2), (mm.HSM, 5)])
def test_every_plot_shows_finite_values_and_renders(plot, kind, channels):
    model = kind(dated(channels), P=2)
    model.train(iters=2)
    if (kind, plot) == (mm.MOHSM, "plot_coherence"):
        model.fit(progress=False)  # After two steps the coherence is within chance, and so zero.
    fig, axes = getattr(model, plot)()
    assert isinstance(fig, Figure)
    ax = np.ravel(axes)[0]
    drawn = [
        item.get_array() for item in (*ax.images, *ax.collections) if item.get_array() is not None
    ]
    values = np.concatenate([np.ravel(v) for v in drawn or [line.get_ydata() for line in ax.lines]])
    assert np.isfinite(np.ma.filled(values, np.nan)).all()
    is_of_relations = plot in ("plot_correlation_over_time", "plot_coherence")
    assert np.abs(values).max() > 0 or (kind is mm.HSM and is_of_relations)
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
    learned, reference = model.plot_covariance(3 * model.K(model.dataset[0].X))[1]
    largest = np.abs(reference.images[0].get_array()).max()
    assert learned.images[0].get_clim() == reference.images[0].get_clim() == (-largest, largest)
    with pytest.raises(ValueError, match="80 points"):
        model.plot_covariance(np.eye(3))
    with pytest.raises(ValueError, match="one input dimension"):
        mm.MOHSM(surface()).plot_prediction()


def test_a_weak_channels_covariance_is_not_drawn_white():
    dataset = waves()
    dataset[1].Y = dataset[1].Y / 30
    image = np.ravel(mm.MOHSM(dataset).plot_covariance()[1])[0].images[0]
    shades = image.norm(image.get_array().diagonal())
    assert shades.min() > 0.6 and shades.max() == pytest.approx(1)
