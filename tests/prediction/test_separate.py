"""Test `separate` against dense formulas, and against signals whose parts are known."""

import copy

import mogptk
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import SOLVED, assert_close, surface, waves

import mogptk_mohsm as mm
from mogptk_mohsm._native.bank import Bank
from mogptk_mohsm._spectra.filters import BandFilters

pytestmark = pytest.mark.slow

SLOW, FAST = 0.05, 0.25
BANDS = {"slow": (0, 0.15), "fast": (0.15, 0.4)}


def two_waves(inference=None, uneven=False, envelope="gaussian", unit=None):
    """Return a model with a slow and a fast component, of two channels with a gap."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 300, 300)) if uneven else np.arange(300.0)
    ys = [
        3 * np.sin(2 * np.pi * SLOW * x)
        + np.sin(2 * np.pi * FAST * x + j)
        + rng.normal(0, 0.3, 300)
        for j in range(2)
    ]
    times = x if unit is None else np.datetime64("2024-01-01") + x.astype(f"m8[{unit}]")
    dataset = mogptk.DataSet(times, ys, names=["a", "b"])
    dataset[0].remove_indices(np.arange(100, 130))
    model = mm.MOHSM(dataset, Q=2, windows=False, inference=inference)
    for component, frequency, weight in zip(model.gpr.kernel, (SLOW, FAST), (2, 1), strict=True):
        component.envelope = envelope
        component.mean.assign([frequency] * 2)
        component.variance.assign([0.05**2] * 2)
        component.weight.assign([weight] * 2)
    model.gpr.likelihood.scale.assign([0.3, 0.3])
    model.gpr.mean.level.assign([0.0, 0.0])
    return model


def rows_at(times):
    return torch.tensor([(j, time) for j in range(2) for time in times], dtype=torch.float64)


@torch.no_grad()
def dense_posterior(model, K, X):
    """Return the mean and covariance at rows X of the process with the summand K of the kernel."""
    solver = model.gpr
    whole = solver.kernel.K(solver.X) + torch.diag(solver.training_noise())
    gain = torch.linalg.solve(whole, K(solver.X, X)).T
    return (gain @ solver.residual()).numpy(), (K(X, X) - gain @ K(solver.X, X)).numpy()


def part(table, name, column="mean"):
    return table.loc[table["part"] == name, column].to_numpy()


def assert_adds_up(model, table, X=None):
    total = table["mean"].to_numpy().reshape(table["part"].nunique(), -1).sum(0)
    assert_close(total, model.predict_frame(X, latent=True)["mean"], 1e-9)
    assert (table["lower"] <= table["mean"]).all() and (table["mean"] <= table["upper"]).all()


@pytest.mark.parametrize("uneven", [False, True])
def test_components_and_the_bands_that_hold_them_equal_the_dense_posterior(uneven):
    model, X = two_waves(uneven=uneven), np.linspace(320, -20, 150)
    components = model.separate(components={"slow": 0, "fast": [1]}, X=X, ci=0.95)
    bands = model.separate(BANDS, X=X)
    assert list(bands) == ["time", "channel", "part", "mean", "sd", "lower", "upper"]
    for k, name in enumerate(BANDS):
        mean, covariance = dense_posterior(model, model.gpr.kernel[k].K, rows_at(X))
        sd = np.sqrt(covariance.diagonal())
        for table, tolerance in ((components, 10 * SOLVED), (bands, 5e-3)):
            assert_close(part(table, name), mean, tolerance)
            assert_close(part(table, name, "sd"), sd, tolerance)
        assert_close(part(components, name, "upper"), mean + 1.959964 * sd, 10 * SOLVED)
    assert_close(part(components, "remainder") + 1, np.ones(300), SOLVED)
    assert_close(part(bands, "remainder") + 1, np.ones(300), 0.01)
    assert_adds_up(model, bands, X)


def test_a_band_of_a_rough_kernel_is_the_filtered_dense_posterior():
    model, X = two_waves(envelope="matern12"), np.arange(80.0, 150.0)
    filters = BandFilters(np.array([[0.1, 0.2]]), 300)
    rows = filters.rows_for(X)
    unit = np.eye(len(rows))
    mean, covariance = dense_posterior(model, model.gpr.kernel.K, rows_at(rows)[: len(rows)])
    table = model.separate((0.1, 0.2), X={"a": X})
    split = filters.split(unit, unit[np.isin(rows, X)], X)
    for name, weights in zip(("0.1 to 0.2", "remainder"), split, strict=True):
        assert_close(part(table, name), weights @ mean, 10 * SOLVED)
        variance = (weights @ covariance @ weights.T).diagonal()
        assert_close(part(table, name, "sd") ** 2, variance, 10 * SOLVED)


def test_the_filters_have_the_documented_gain_and_no_phase_between_rows():
    filters, positions = BandFilters(np.array([[0.08, 0.2]]), 1000), np.linspace(0, 9, 40)
    frequencies, gains = (
        [0, 0.069, 0.08, 0.091, 0.174, 0.2, 0.226, 0.5],
        [0, 0, 0.5, 1, 1, 0.5, 0, 0],
    )
    on_rows, between = (
        np.cos(2 * np.pi * np.outer(x, frequencies) + 1)
        for x in (filters.rows_for(positions), positions)
    )
    assert_close(filters.split(on_rows, between, positions)[0], between * gains, 3e-3)


@pytest.mark.parametrize("choice", [{"bands": BANDS}, {"components": {"slow": 0, "fast": 1}}])
@pytest.mark.parametrize("uneven", [False, True])
def test_vecchia_agrees_with_exact_inference(choice, uneven):
    model = two_waves(mm.Vecchia(32, 64), uneven, "matern32")
    local, dense = model.separate(**choice), two_waves(None, uneven, "matern32").separate(**choice)
    for name in BANDS:
        sd = part(dense, name, "sd")
        assert (np.abs(part(local, name) - part(dense, name)) < 0.5 * sd).all()
        np.testing.assert_allclose(part(local, name, "sd"), sd, rtol=0.15)
    assert_adds_up(model, local)


def test_dates_take_hertz_or_periods():
    dated, expected = two_waves(unit="h"), two_waves().separate((0.125, 0.4))
    for band in ((0.125 / 3600, 0.4 / 3600), ("150min", pd.Timedelta("8h"))):
        table = dated.separate(band)
        assert table["time"].iloc[1] == pd.Timestamp("2024-01-01 01:00")
        assert_close(table[["mean", "sd"]], expected[["mean", "sd"]], SOLVED)


def test_a_banks_windows_by_number_and_by_time_equal_the_dense_posterior(glide_model):
    model, X = glide_model.condition(glide_model.dataset), np.arange(0.0, 1200.0, 9.5)
    model.gpr.average = model.gpr.calibration = None
    bank, listed = model.gpr.kernel.bank.numeric, model.components().query("kind == 'window'")
    early = listed[listed["center"] < 500]
    count = listed.loc[listed["center"] >= 500, "window"].min()

    def K(X1, X2):
        silenced = Bank(bank.placement, bank.filters, bank.variances, bank.shares)
        silenced.spectrum = lambda number: bank.spectrum(number) * (number < count)
        (i, x), (j, other) = X1.numpy().T, X2.numpy().T
        return torch.tensor(silenced.covariance(i.astype(int), x, j.astype(int), other))

    mean, covariance = dense_posterior(model, K, rows_at(X))
    end = bank.placement.times(bank.placement.hop * (count - 0.5))
    for choice in ({"components": {"early": early["component"]}}, {"spans": {"early": (0, end)}}):
        table = model.separate(**choice, X=X)
        assert_close(part(table, "early"), mean, 100 * SOLVED)
        assert_close(part(table, "early", "sd") ** 2, covariance.diagonal(), 100 * SOLVED)
        assert not table.query("part == 'early' and time > 800")["mean"].any()
        assert_adds_up(model, table, X)
    with pytest.warns(UserWarning, match="reaches well beyond"):
        model.separate(spans=(end, end + bank.placement.hop), X=[end])
    with pytest.raises(ValueError, match="have replaced"):
        model.separate(components=model.components().query("kind == 'prior'")["component"])


def test_bands_follow_a_glide_through_a_bank(glide_model):
    X = {"a": np.r_[50.0:150.0, 1050.0:1150.0]}
    table = glide_model.separate({"low": (0, 0.12), "high": (0.12, None)}, X=X)
    low, high = (part(table, name).reshape(2, -1).std(1) for name in ("low", "high"))
    assert low[0] > 5 * high[0] and high[1] > 5 * low[1]
    assert_close(part(table, "remainder") + 1, np.ones(200), SOLVED)


@pytest.mark.long
def test_a_span_picks_out_an_event(event_model):
    event = event_model.events().iloc[0]
    span = event["time"] - 2 * event["length"], event["time"] + 2 * event["length"]
    table = event_model.separate(spans={"burst": span}, X={"a": np.arange(0.0, 1500.0, 3.0)})
    size = table.query("part == 'burst'").set_index("time")["mean"].abs()
    assert span[0] < size.idxmax() < span[1] and size[span[1] + 100 :].max() < 0.01 * size.max()


@pytest.mark.parametrize("choice", [{"bands": BANDS}, {"components": {"slow": 0, "fast": 1}}])
def test_parts_are_in_the_datas_units(choice):
    model = two_waves()
    dataset = model.dataset.copy()
    for channel in dataset:
        channel.Y = 7.0 * channel.Y
        channel.transform(mogptk.TransformLinear(0.0, 7.0))
    scaled = mm.MOHSM(dataset, Q=2, windows=False)
    scaled.load_kernel_parameters(model)
    scaled.gpr.mean.level.assign([0.0, 0.0])
    columns = ["mean", "sd", "lower", "upper"]
    assert_close(scaled.separate(**choice)[columns], 7 * model.separate(**choice)[columns], SOLVED)


@pytest.mark.long
@pytest.mark.parametrize("name", ["non_gaussian", "angle", "meter", "covariate", "step", "sum"])
def test_parts_add_up_under_the_stages(name, request):
    model = request.getfixturevalue(f"{name}_model")
    x = model.predict_frame()["time"].drop_duplicates().sort_values()
    step = x.diff().median()
    edge = 0.1 / (step.total_seconds() if isinstance(step, pd.Timedelta) else step)
    whole, bands = model.separate({"all": (0, None)}), model.separate({"fast": (edge, None)})
    assert_close(part(whole, "all", "sd"), model.predict_frame(latent=True)["sd"], 1e-4)
    assert_adds_up(model, bands)
    assert_adds_up(model, model.separate(components=0))
    if name in ("angle", "meter"):  # A turn or a reset is no part of the signal.
        assert np.abs(part(bands, "fast")).max() < 0.1 * np.ptp(model.dataset[0].Y)


def test_a_band_holds_the_response_to_a_covariate(covariate_model):
    table = covariate_model.separate({"fast": (None, "30D"), "slow": ("30D", None)})
    assert np.abs(part(table, "remainder")).max() < 1e-9
    assert part(table, "fast").std() > 0.2 * covariate_model.dataset[0].Y.std()


@pytest.mark.long
def test_other_models_after_training():
    independent = mm.HSM(waves(), Q=2)
    independent.train(iters=3)
    level = independent.gpr.mean.level().detach().numpy().repeat(40)
    assert_close(part(independent.separate(components=[0, 1]), "remainder"), level, SOLVED)
    spatial = mm.MOHSM(surface())
    assert_adds_up(spatial, spatial.separate(components=0))
    with pytest.raises(ValueError, match="one input dimension"):
        spatial.separate((0, 1))
    sparse = two_waves(mogptk.Titsias(inducing_points=150))
    assert part(sparse.separate(BANDS), "slow").std() == pytest.approx(3 / np.sqrt(2), rel=0.1)
    with pytest.raises(ValueError, match="exact or Vecchia"):
        sparse.separate(components=0)
    combined = two_waves()
    combined.gpr.kernel = combined.gpr.kernel + copy.deepcopy(combined.gpr.kernel)
    assert_adds_up(combined, combined.separate(BANDS))
    with pytest.raises(ValueError, match="bands work with any"):
        combined.separate(components=0)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({}, "exactly one"),
        ({"bands": (0, 0.1), "components": 0}, "exactly one"),
        ({"bands": []}, "no part"),
        ({"bands": 0.1}, "two frequencies"),
        ({"bands": (0.2, 0.1)}, "low < high"),
        ({"bands": (np.nan, 0.1)}, "low < high"),
        ({"bands": (0.6, 0.8)}, "half the sampling rate"),
        ({"bands": (0.1, 0.101)}, "too narrow"),
        ({"bands": ("1h", "2h")}, "inputs are numbers"),
        ({"bands": [(0, 0.2), (0.1, 0.3)]}, "overlap"),
        ({"bands": {"remainder": (0, 0.1)}}, "the name 'remainder'"),
        ({"components": [[0], [0, 1]]}, "overlap"),
        ({"components": 2}, "no component 2"),
        ({"components": [True, False]}, "must list"),
        ({"components": {"none": []}}, "must list"),
        ({"spans": (0, 100)}, "none of the kernel's windows"),
        ({"spans": (100, 0)}, "start before"),
        ({"spans": ("noon", 5)}, "cannot be read"),
    ],
)
def test_a_bad_choice_is_refused(choice, message):
    with pytest.raises(ValueError, match=message):
        two_waves().separate(**choice)


def test_an_edge_far_above_uneven_readings_is_refused():
    with pytest.raises(ValueError, match="upper end open"):
        two_waves(uneven=True).separate((0.1, 1e9))


@pytest.mark.long
def test_a_seasons_mean_is_exact_under_vecchia():
    rng, days = np.random.default_rng(0), pd.date_range("2025-01-06", periods=400)
    week = np.array([40, 42, 41, 47, 60, 85, 12])[days.day_of_week]
    sales = week + rng.normal(size=400) + 0.5 * rng.normal(size=400).cumsum()
    dataset = mm.read_table(pd.DataFrame({"sales": sales}, days))
    fitted = mm.MOHSM(dataset).fit(progress=False, average=False, calibrate=False)
    local = mm.MOHSM(dataset, inference=mm.Vecchia(32, 32))
    local.load_kernel_parameters(fitted)
    local.gpr.mean.level.assign(fitted.gpr.mean.level())
    season = {"week": fitted.components().query("kind == 'season'")["component"]}
    ours, dense = (model.separate(components=season) for model in (local, fitted))
    assert_close(part(ours, "week"), part(dense, "week"), 1e-3)
    assert (part(ours, "week", "sd") >= 0.999 * part(dense, "week", "sd")).all()
