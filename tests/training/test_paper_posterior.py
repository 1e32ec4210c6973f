"""Test the figure that compares the paper's four models."""

import mogptk
import numpy as np
import pytest
from helpers import assert_close, waves

from mogptk_mohsm import paper


@pytest.mark.parametrize("kind", [mogptk.MOSM, mogptk.MOHSM])
def test_the_band_holds_the_variance_of_the_gp_and_of_the_noise(kind):
    model = kind(waves(), Q=1)
    ax = paper.plot_posterior(model)[1][1, 0]
    x, drawn_mean = ax.lines[0].get_data()
    mean, variance = model.gpr.predict_f(np.column_stack([np.ones(len(x)), x]))
    sd = (variance[0, 0] + model.gpr.likelihood.scale()[1] ** 2).sqrt().item()
    outline = ax.collections[0].get_paths()[0].vertices
    assert_close(drawn_mean, mean[:, 0].numpy())
    assert np.ptp(outline[outline[:, 0] == x[0], 1]) == pytest.approx(2 * 1.959964 * sd)
