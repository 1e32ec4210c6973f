"""Backtests, calibrated bands, residuals, the summary and the report."""

import copy
import html.parser
import pickle
import re
import warnings

import matplotlib.pyplot as plt
import mogptk
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import SOLVED, assert_close, surface, waves
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._checking import simple
from mogptk_mohsm._checking.known import KnownReadings
from mogptk_mohsm._inference.calibration import variance_factors
from mogptk_mohsm._stages.calibration import calibration_from

pytestmark = pytest.mark.slow

ROWS = 600
TIMES = pd.date_range("2024-03-01", periods=ROWS, freq="h", name="time")
SCORES = ["MAE", "RMSE", "coverage", "MAE lines", "MAE regression", "points"]
ODD = "<img src=x onerror=alert(1)> $\\x$"


def truth(seed=20):
    """The second channel is a hundred times the first, three hours later."""
    rng = np.random.default_rng(seed)
    source = lfilter([0.45], [1, -0.9], rng.normal(size=ROWS + 3))
    source += 2 * np.sin(2 * np.pi * np.arange(ROWS + 3) / 24)
    noise = 0.2 * rng.normal(size=(2, ROWS))
    return pd.DataFrame({"up": source[3:] + noise[0], ODD: 100 * (source[:-3] + noise[1])}, TIMES)


def gappy(frame, seed=20):
    frame, rng = frame.copy(), np.random.default_rng(seed)
    for j in np.arange(frame.shape[1]).repeat(6):
        first = rng.integers(1, len(frame) - 13)
        frame.iloc[first : first + 12, j] = np.nan
    return frame


def fit(frame, **options):
    return mm.MOHSM(mm.read_table(frame)).fit(progress=False, **options)


@pytest.fixture(scope="module")
def model():
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # a good fit says nothing
        return fit(gappy(truth()))


def test_the_backtest_foretells_the_error_in_the_real_gaps(model):
    means = model.predict_frame().pivot(index="time", columns="channel", values="mean")
    real = (means - truth())[gappy(truth()).isna()].abs().mean()[list(truth())]
    before, table = model.predict_frame(), model.backtest()
    assert list(table) == SCORES and list(table.index) == list(truth())
    assert (table["MAE"] / real).between(1 / 1.5, 1.5).all()
    assert (table["MAE"] < table["RMSE"]).all() and table["coverage"].between(0.9, 1).all()
    assert (table["MAE lines"] > 2 * table["MAE"]).all()
    assert (table["MAE regression"] < table["MAE lines"]).all()
    pd.testing.assert_frame_equal(model.backtest(), table)
    pd.testing.assert_frame_equal(model.predict_frame(), before)


def test_longer_gaps_and_horizons_give_larger_errors(model):
    short, long = model.backtest(gap=1), model.backtest(gap="10h")
    pd.testing.assert_frame_equal(long, model.backtest(gap=10))
    assert (long["MAE lines"] > 2 * short["MAE lines"]).all()
    near, far = model.backtest(horizon=1), model.backtest(horizon="1D")
    assert (near["points"] <= 8).all() and (far["points"] > 100).all()
    assert (far["MAE"] > 1.5 * near["MAE"]).all() and (far["MAE"] > 2 * long["MAE"]).all()


def test_no_hidden_point_reaches_the_model_that_is_scored(model, monkeypatch):
    seen, fitting = [], mm.MOHSM.fit

    def spy(self, **options):
        seen.append((self.gpr.X[:, 1].max().item(), options["effort"], options["bounds"]))
        return fitting(self, **options)

    quick = fit(gappy(truth())[:200], effort="quick", bounds={"up": (None, 9)})
    monkeypatch.setattr(mm.MOHSM, "fit", spy)
    assert quick.backtest(horizon=10, refit=True)["MAE"].notna().all()
    assert len(seen) == 3 and max(own[0] for own in seen) == quick.gpr.X[:, 1].max().item() - 10
    assert all(own[1:] == ("quick", {0: (-np.inf, 9)}) for own in seen)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gap": 3, "horizon": 3}, "not both"),
        ({"gap": 0}, "the gap must be"),
        ({"horizon": "soon"}, "the horizon must be"),
        ({"gap": 500}, "more than half"),
    ],
)
def test_a_backtest_names_a_wrong_argument(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.backtest(**options)


def test_the_simple_methods_are_what_they_say():
    x = np.arange(300.0)
    first = np.random.default_rng(20).normal(size=300)
    known = KnownReadings(
        mm.MOHSM(mogptk.DataSet(x, [first, 5 + 3 * np.append(first[0], first[:-1])]))
    )
    hidden = (known.design.channel == 1) & (np.abs(known.design.time - 100) < 10)
    points, ends = np.flatnonzero(hidden), known.y[[390, 410]]
    assert_close(simple.lines(known.design, known.y, hidden, points), np.linspace(*ends, 21)[1:-1])
    guess = simple.Regression(known.design, known.y, ~hidden).predict(hidden, points)
    assert guess == pytest.approx(known.y[points], abs=0.1)


def test_calibration_widens_where_errors_were_large_and_never_narrows():
    rng, distance = np.random.default_rng(20), np.tile([1.0, 16.0], 1000)
    channel = np.arange(2000) // 1000
    size = np.where((channel == 1) & (distance > 1), 3.0, 0.5)
    cells = pd.DataFrame({"channel": channel, "distance": distance, "run": np.arange(2000)}).assign(
        weight=1.0, beyond=False, variance=1.0, error=size * rng.normal(size=2000)
    )
    at = np.array([1, 1, 1, 1, 0]), np.array([0, 1, 16, 900, 16]), np.zeros(5, bool)
    many = variance_factors(calibration_from(cells, 2, 1.0), *at)
    assert many == pytest.approx([1, 1, 9, 9, 1], rel=0.15)
    few = variance_factors(calibration_from(cells.assign(run=channel), 2, 1.0), *at)
    assert 1 < few[2] < 3


def duplicated(seed):
    rng = np.random.default_rng(seed)
    weather = lfilter([1], [1, -0.9], rng.normal(0, 0.5, 300))
    whole = pd.DataFrame({"C": 15 + weather, "damp": 60 - 2 * weather}, TIMES[:300])
    whole += rng.normal(0, [0.5, 1], (300, 2))
    frame = whole.assign(C=whole["C"].mask(rng.random(300) < 0.2))
    return whole, frame.assign(F=1.8 * frame["C"] + 32)


@pytest.mark.parametrize("seed", [20, 21])
def test_a_copy_of_a_column_does_not_shrink_its_band(seed):
    whole, frame = duplicated(seed)
    filled, sd = mm.impute(frame, uncertainty=True, progress=False)
    assert ((filled - whole)["C"].abs() <= 2 * sd["C"])[frame["C"].isna()].mean() > 0.85


def test_the_calibration_reaches_draws_and_survives_everything(model, tmp_path):
    model = copy.deepcopy(model)
    calibration, at = model.gpr.calibration.copy(), TIMES[-1] + pd.to_timedelta([1, 9], "h")
    model.gpr.calibration = None
    plain = model.predict_frame(at)
    calibration[1:, 1:] = np.log(9)
    model.gpr.calibration = calibration
    wide = model.predict_frame(at)
    assert_close(wide["sd"], 3 * plain["sd"], SOLVED)
    assert_close(wide["mean"], plain["mean"])
    torch.manual_seed(20)
    assert np.concatenate(model.sample(at, 4000)).std(1) == pytest.approx(wide["sd"], rel=0.06)
    mm.save(model, tmp_path / "model")
    reloaded = pickle.loads(pickle.dumps(model))
    reloaded.gpr.load_state_dict(model.gpr.state_dict())
    for other in (mm.load(tmp_path / "model"), reloaded, model.condition(model.dataset)):
        assert_close(other.predict_frame(at)["sd"], wide["sd"], SOLVED)
        assert other.summary().splitlines()[:-2] == model.summary().splitlines()[:-2]


@pytest.mark.parametrize("average", [True, False])
def test_the_switch_leaves_the_means_alone(average):
    frame = duplicated(20)[1]
    on, off = (fit(frame, calibrate=calibrate, average=average) for calibrate in (True, False))
    assert "not calibrated" in off.summary() and "are calibrated" in on.summary()
    on, off = on.predict_frame(), off.predict_frame()
    assert_close(on["mean"], off["mean"])
    assert (on["sd"] >= off["sd"] * (1 - 1e-12)).all() and (on["sd"] > 1.01 * off["sd"]).any()


def test_a_band_on_a_bound_keeps_a_width():
    x = np.arange(80.0)
    data = mogptk.Data(x, np.sin(x / 4) + 0.01 * np.random.default_rng(20).normal(size=80))
    table = mm.MOHSM(data).fit(progress=False, bounds={0: (0, None)}).predict_frame(x + 0.5)
    assert (table["mean"] == 0).any() and (table["sd"] > 0).all()
    assert (table["upper"] > table["lower"]).all() and (table["lower"] >= 0).all()


@pytest.mark.parametrize("build", [waves, surface])
def test_residuals_are_those_of_leaving_each_point_out(build):
    model = mm.MOHSM(build(), 1, 1)
    table, solver = model.residuals(), model.gpr
    with torch.no_grad():
        K = (solver.kernel(solver.X) + torch.diag(solver.training_noise())).numpy()
        y = solver.residual().numpy()
    for n in (0, 17, len(y) - 1):
        rest = np.delete(np.arange(len(y)), n)
        weights = np.linalg.solve(K[np.ix_(rest, rest)], K[rest, n])
        error, sd = y[n] - weights @ y[rest], np.sqrt(K[n, n] - weights @ K[rest, n])
        assert table["residual"][n] == pytest.approx(error / sd, rel=1e-5)
        assert table["value"][n] - table["expected"][n] == pytest.approx(error, rel=1e-5)


def test_a_good_fit_has_standard_residuals_and_plots_them(model):
    table = model.residuals()
    assert table.groupby("channel")["residual"].std().between(0.85, 1.15).all()
    assert table.query("channel == 'up'")["value"].to_numpy() == pytest.approx(
        gappy(truth())["up"].dropna().to_numpy()
    )
    axes = model.plot_diagnostics("up")[1]
    assert_close(axes[0, 0].lines[0].get_ydata(), table.query("channel == 'up'")["residual"])
    errors, coverage = model.plot_backtest(horizon=24)[1][0]
    x, y = errors.lines[0].get_data()
    assert x[0] == 1 and y[-1] > 1.5 * y[0] and coverage.lines[0].get_ydata().min() > 0.7


def test_the_summary_says_what_was_found(model):
    text = " ".join(model.summary().split())
    assert "2 channels" in text and "from 2024-03-01" in text and "of 1 day" in text
    assert float(re.search(r"follows up by ([\d.]+) hours", text)[1]) == pytest.approx(3, abs=0.2)
    assert f"P = {model.P}, Q = {model.Q}" in text and "exact" in text
    assert f"{model.backtest()['MAE'].iloc[0]:.3g}" in text
    assert repr(model.summary()) == str(model.summary())


def test_the_summary_of_many_channels_fits_a_screen():
    values = np.random.default_rng(20).lognormal(size=(40, 30)).cumsum(0)
    frame = pd.DataFrame(values, TIMES[:40]).add_prefix("a very long name " * 5)
    lines = fit(frame, effort="quick").summary().splitlines()
    assert len(lines) <= 40 and max(map(len, lines)) <= 100
    text = " ".join(" ".join(lines).split())
    assert "rises by about" in text and "8 of 30 channels" in text


@pytest.mark.parametrize(
    "build",
    [
        lambda: mm.MOHSM(waves()),
        lambda: mm.HSM(waves(), 1, 1, mogptk.Titsias(inducing_points=12)),
        lambda: mm.PlainGP(surface()),
        lambda: mm.MOHSM(waves()).condition(waves()[0]),
        lambda: mm.MOHSM(mogptk.Data([1.0, 2.0, 3.0], [1.0, 2.0, 1.0])),
    ],
)
def test_every_kind_of_model_has_a_summary_and_a_report(build, tmp_path):
    model = build()
    model.report(tmp_path / "page")
    assert "not been fitted" in model.summary() and "Backtest" in (tmp_path / "page").read_text()


def test_the_report_needs_no_network_and_keeps_names_as_text(model, tmp_path):
    tags, text = [], []
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = text.append
    model.report(tmp_path / "report.html")
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    sources = [own["src"] for _, own in tags if "src" in own]
    assert len(sources) == 5 and all(own.startswith("data:image/png") for own in sources)
    assert not any(tag in ("script", "link") or "onerror" in own for tag, own in tags)
    assert "<img src=x" in "".join(text) and not plt.get_fignums()
