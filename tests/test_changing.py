"""Events, and ties and delays that change."""

import pickle

import numpy as np
import pandas as pd
import pytest
import recordings
import torch
from helpers import SOLVED, assert_close
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._inference.toeplitz import Cells, Toeplitz
from mogptk_mohsm._kernels import reference
from mogptk_mohsm._stages.regimes.changepoints import best_segmentation

pytestmark = pytest.mark.long

T = np.arange(1500.0)
LAGS, SIZES = np.array([0.0, 4.0, -7.0]), np.array([1.0, -0.8, 1.3])
TIMES = (300, 700, 1000, 1300)


def fit(frame, **options):
    return mm.MOHSM(mm.read_table(frame), **options).fit(progress=False)


def table(columns):
    return pd.DataFrame(
        dict(zip("abc", columns, strict=False)), pd.Index(T[: len(columns[0])], name="t")
    )


def noise(rng, channels=3, kept=0.5):
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=(channels, len(T))))


def bursts(seed=20):
    rng, signal = np.random.default_rng(seed), 0.0
    for time in TIMES:
        u, frequency = T - time - LAGS[:, None], rng.uniform(0.05, 0.2)
        wave = np.cos(2 * np.pi * (frequency * u + rng.random()))
        signal += 7 * SIZES[:, None] * np.exp(-0.5 * (u / 8) ** 2) * wave
    return table(signal + noise(rng))


def hiding(frame, column, *ranges):
    frame = frame.copy()
    for first, last in ranges:
        frame.loc[first:last, column] = np.nan
    return frame


def errors(model, truth, column, *ranges):
    """The root mean square error over that of the hidden values, and the band's coverage."""
    y = pd.concat([truth[column].loc[first:last] for first, last in ranges])
    own = model.predict_frame({column: y.index}).set_index(y.index)
    return np.sqrt(((own["mean"] - y) ** 2).mean() / (y**2).mean()), y.between(
        own["lower"], own["upper"]
    ).mean()


HIDDEN = (985, 1025)


@pytest.fixture(scope="module")
def eventful():
    return fit(hiding(bursts(), "b", HIDDEN))


def test_events_are_found_with_their_delays_sizes_and_signs(eventful):
    events = eventful.events()
    assert events["time"].to_numpy() == pytest.approx(TIMES, abs=5)
    assert events["channels"].tolist() == [("a", "b", "c")] * 4
    assert np.array(events["delays"].tolist()) == pytest.approx(np.tile(LAGS, (4, 1)), abs=0.7)
    sizes = np.array(events["sizes"].tolist())
    assert sizes / sizes[:, :1] == pytest.approx(np.tile(SIZES, (4, 1)), rel=0.3)
    assert events["length"].between(15, 70).all() and (events["evidence"] > 20).all()


def test_an_event_that_one_channel_missed_is_filled_from_the_others(eventful):
    error, coverage = errors(eventful, bursts(), "b", HIDDEN)
    assert error < 0.6 and coverage > 0.85


def test_events_show_in_the_parts_and_the_plots(eventful):
    parts = eventful.decompose().query("channel == 'a'").set_index("time")
    assert_close(parts.iloc[:, 2:].sum(axis=1), parts["value"])
    assert parts["events"][290:310].abs().max() > 4 > 40 * parts["events"][400:600].abs().max()
    assert "Events" in [text.get_text() for text in eventful.plot_windows()[0].legends[0].texts]
    power = eventful.plot_spectrogram()[1][0, 0].collections[0]
    brightest = power.get_coordinates()[0, power.get_array().max(0).argmax(), 0]
    assert np.abs(brightest - np.array(TIMES)).min() < 8


def test_the_delay_is_estimated_where_only_events_tie_the_channels(eventful):
    best = eventful.estimate_delays().groupby("channel").first()
    assert best["delay"].to_numpy() == pytest.approx(LAGS, abs=0.7)


@pytest.mark.parametrize("seed", [20, 21])
def test_steady_noise_a_storm_and_one_channel_s_burst_are_no_events(seed):
    rng = np.random.default_rng(seed)
    columns = noise(rng) * (1 + 3 * (np.abs(T - 400) < 60))
    columns[0] += 8 * np.exp(-0.5 * ((T - 1100) / 8) ** 2) * np.cos(T)
    model = fit(table(columns))
    assert model.events().empty and "time" in model.events()


@pytest.mark.parametrize("seed", [20, 21])
def test_no_event_grows_inside_a_gap_of_all_channels(seed):
    edges = 8 * SIZES[:, None] * np.exp(-np.abs(np.abs(T - 700) - 19) / 2)
    truth = table(noise(np.random.default_rng(seed), kept=0.95) + edges)
    filled = fit(hiding(truth, list("abc"), (682, 718))).predict_frame(T[682:719])
    assert filled[["lower", "upper"]].abs().max().max() < 2 * truth.abs().max().max()


def test_a_recession_that_takes_a_third_of_the_table_is_no_event():
    assert fit(pd.DataFrame(recordings.excerpt("jobs")[:84]).set_index(T[:84])).events().empty


def following(gain=1.0, lag=0, seed=20, rows=900):
    """b follows a, with a gain and a lag that may differ from row to row."""
    rng = np.random.default_rng(seed)
    source = noise(rng, 1, 0.8)[0]
    copy = gain * source[100 + np.arange(rows) - lag]
    return table(np.array([source[100 : 100 + rows], copy]) + 0.1 * rng.normal(size=(2, rows)))


GAPS = [(60, 90), (250, 280), (480, 510), (640, 670), (820, 850)]
CHANGES = {
    "sign": {"gain": np.where(T[:900] < 380, 1.0, -1.0)},
    "size": {"gain": 1.5 * np.cos(T[:900] / 900 * 2 * np.pi)},
    "lag": {"lag": np.where(T[:900] < 560, 2, 9)},
}


@pytest.fixture(scope="module")
def changing():
    return {name: fit(hiding(following(**own), "b", *GAPS)) for name, own in CHANGES.items()}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changing_tie_fills_gaps_with_a_band_that_holds(changing, name):
    error, coverage = errors(changing[name], following(**CHANGES[name]), "b", *GAPS)
    assert error < 0.35 and coverage > 0.85


COARSE = pytest.mark.xfail(
    strict=True, reason="eight stretches follow a smooth change too coarsely"
)


@pytest.mark.parametrize("name", ["sign", "lag", pytest.param("size", marks=COARSE)])
def test_a_whole_fit_is_as_good_as_its_own_pieces(changing, name):
    truth = following(**CHANGES[name])
    gappy, squares = hiding(truth, "b", *GAPS), []
    for first in (0, 300, 600):
        piece = gappy.loc[first : first + 299]
        squares.append(
            (mm.impute(piece, progress=False) - truth)["b"][piece.index[piece["b"].isna()]] ** 2
        )
    error = errors(changing[name], truth, "b", *GAPS)[0]
    assert (
        error
        < np.sqrt(pd.concat(squares).mean() / (truth["b"][gappy["b"].isna()] ** 2).mean()) * 1.05
    )


def test_a_change_of_sign_is_placed_and_drawn(changing):
    x, correlation = changing["sign"].plot_correlation_over_time()[1].lines[-1].get_data()
    assert (correlation[x < 360] > 0.9).all() and (correlation[x > 400] < -0.9).all()


def test_each_lag_gets_a_window_and_the_single_estimate_a_warning(changing):
    own = changing["lag"].components().query("channel == 'b' and amplitude > 0.4")
    assert own["delay"].to_numpy() == pytest.approx(np.where(own["center"] < 560, 2, 9), abs=0.3)
    assert {round(lag) for lag in changing["lag"].delays()["b"]} == {2, 9}
    with pytest.warns(UserWarning, match="differs between stretches"):
        assert changing["lag"].estimate_delays().loc["b", "delay"] == pytest.approx(2, abs=0.3)


def test_a_steady_tie_and_a_model_without_windows_get_no_stretches():
    assert fit(following()).P == 1
    assert fit(following(**CHANGES["sign"]), windows=False).P == 1


def test_segments_leave_out_the_models_that_do_not_pay():
    losses = np.ones((3, 30))
    losses[0, :12], losses[1, 12:14], losses[2, 12:] = 0.0, -1.0, 0.0
    assert best_segmentation(losses, [3.0] * 3) == [(0, 0, 12), (2, 12, 30)]


@pytest.fixture(params=["events", "stretches"])
def either(request, eventful, changing):
    return eventful if request.param == "events" else changing["size"]


def test_the_tuned_path_and_the_grid_agree_with_plain_torch(either):
    X, terms = either.gpr.X[::3], either.gpr.kernel.terms()
    assert terms.span.any() or terms.event.any()
    ours, theirs = either.gpr.kernel(X), reference.covariance(terms, X, X)
    assert_close(ours.detach(), theirs.detach())
    assert torch.linalg.eigvalsh(ours.detach())[0] > -1e-8
    weights = torch.randn(len(X), len(X), generator=torch.Generator().manual_seed(20)).to(X)
    sizes = [component.weight for component in either.gpr.kernel.kernels]
    for a, b in zip(
        *(torch.autograd.grad((K * weights).sum(), sizes) for K in (ours, theirs)), strict=True
    ):
        assert_close(a, b, SOLVED)
    own, (channel, x) = terms.numpy(), X.numpy().T
    cells = Cells(channel.astype(int), np.round(x - x.min()).astype(int), x)
    assert_close(
        Toeplitz(own, 1.0, cells, cells)(weights[0].numpy()), theirs.detach() @ weights[0], SOLVED
    )


def test_they_survive_saving_and_conditioning(either, tmp_path):
    mm.save(either, tmp_path / "model")
    at, reloaded = T[40:1100:7], pickle.loads(pickle.dumps(either))
    reloaded.gpr.load_state_dict(either.gpr.state_dict())
    for other in (mm.load(tmp_path / "model"), reloaded):
        pd.testing.assert_frame_equal(other.predict_frame(at), either.predict_frame(at))
        pd.testing.assert_frame_equal(other.events(), either.events())
    same = either.condition(either.dataset).predict_frame(at)
    assert_close(same["mean"], either.predict_frame(at)["mean"], SOLVED)


def test_no_event_is_far_larger_in_a_gap_than_where_it_is_seen():
    rng, t = np.random.default_rng(1), T[:400]  # few draws tempt the search so
    drift = lfilter([0.62], [1, -0.95], rng.normal(size=500))[-400:]
    shared = 15 + 4 * np.sin(np.pi * t / 12) + drift
    a, b = shared + 0.2 * rng.normal(size=(2, 400)) + [[0], [1]]
    b[215:275] = b[215]
    dataset = mm.read_table(hiding(table([a, b]), "a", (220, 269)))
    model = mm.MOHSM(dataset).fit(kinds=False, progress=False)
    assert model.predict_frame({"a": t[220:270]})["mean"].max() < 2 * a.max()
