"""Test the tables that describe a kernel's components."""

import mogptk
import numpy as np
import pytest
from helpers import waves

import mogptk_mohsm as mm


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
