"""Repeated trials share one kernel, and are independent given it."""

import copy
import pickle
import warnings

import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import SOLVED, assert_close, randomise, surface, waves
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import mogptk_mohsm as mm
from mogptk_mohsm._cli import main
from mogptk_mohsm._kernels.mixtures import bank_of

RATE = 100.0
BURST_TIME, BURST_FREQUENCY = 0.4, 20.0
every_class = pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM, mm.HSM_LMC])


def resonance(rng, rows, frequency, radius):
    """Return a second-order autoregression of unit variance."""
    poles = [1, -2 * radius * np.cos(2 * np.pi * frequency / RATE), radius**2]
    gain = np.linalg.norm(lfilter([1], poles, np.eye(1, 500)[0]))
    return lfilter([1], poles, rng.normal(size=rows + 500))[500:] / gain


def recording(rng, rows=100, burst=2.0, burst_time=BURST_TIME, slow=4.0):
    """Return two slow waves, and a burst of random phase that reaches b two rows after a."""
    time = np.arange(rows) / RATE - 0.2
    envelope = burst * np.exp(-0.5 * ((time - burst_time) / 0.1) ** 2)
    fast = resonance(rng, rows + 2, BURST_FREQUENCY, 0.95)
    a, b = (resonance(rng, rows, slow, 0.9) + rng.normal(0, 0.2, rows) for _ in "ab")
    columns = {"a": a + envelope * fast[2:], "b": 5 + b + envelope * fast[:-2]}
    return pd.DataFrame(columns, pd.Index(time, name="time"))


def recordings(seed, count, **options):
    rng = np.random.default_rng(seed)
    return [recording(rng, **options) for _ in range(count)]


def ragged(seed, count):
    """Return trials of different starts and lengths, with a gap in one channel of each."""
    rng, frames = np.random.default_rng(seed), recordings(seed, count)
    for number, frame in enumerate(frames):
        start = rng.integers(15, 70)
        frame.iloc[start : start + 8, number % 2] = np.nan
    return [frame.iloc[rng.integers(8) : 100 - rng.integers(12)] for frame in frames]


def dense_log_likelihood(model, frame):
    """Return a frame's Gaussian log density, from the covariance and the mean alone."""
    series = [
        frame[name].dropna() if name in frame else pd.Series([], dtype=float) for name in "ab"
    ]
    rows = [(j, time) for j, channel in enumerate(series) for time in channel.index]
    X = model.gpr._check_input(np.array(rows))
    covariance = model.gpr.kernel.K(X, X) + model.gpr.predictive_noise(X).diag()
    density = multivariate_normal(model.gpr.mean_at(X).detach(), covariance.detach())
    return density.logpdf(np.concatenate(series))


def variance_at(model, time):
    return model.K({"a": [time]}).item()


@pytest.fixture(scope="module")
def frames():
    return ragged(0, 40)


@pytest.fixture(scope="module")
def shared(frames):
    return mogptk.MOHSM(mm.RepeatedTrials(frames)).fit(progress=False, effort="quick")


# The container


def test_trials_come_from_frames_data_sets_and_files(tmp_path):
    first, second, third = recordings(0, 3, rows=20)
    third[["b", "a"]].to_csv(tmp_path / "third.csv")
    dataset = mm.read_table(second[:12])
    trials = mm.RepeatedTrials([first, dataset, tmp_path / "third.csv"])
    assert len(trials) == 3 and trials[1] is dataset
    assert_close(trials[2]["a"].Y, third["a"])
    assert repr(trials[1:]) == "RepeatedTrials(2 trials of a, b)"


def transformed():
    dataset = waves()
    dataset.transform(mogptk.TransformStandard)
    return dataset


def all_hidden():
    dataset = waves()
    for channel in dataset:
        channel.mask[:] = False
    return dataset


def dated(frame, start):
    return frame.set_axis(pd.date_range(start, periods=len(frame), freq="min", name="time"))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda frame: [], "at least one trial"),
        (lambda frame: frame, "a list with a data set or a frame for each trial"),
        (lambda frame: waves(), "not one DataSet"),
        (lambda frame: {"first": frame}, "not a dict"),
        (lambda frame: [frame, frame.rename(columns={"b": "c"})], "the same channels"),
        (lambda frame: [frame, mm.read_table(dated(frame, "2024"))], "one has dates"),
        (lambda frame: [waves(), transformed()], "trial 1: channel 'a' has a MOGPTK transform"),
        (lambda frame: [waves(), all_hidden()], "trial 1: it has no training points"),
        (lambda frame: [surface()], "trial 0: a trial has time as its one input"),
        (lambda frame: [mm.read_table(frame, covariates="b")], "no covariates"),
        (lambda frame: [mm.RepeatedTrials([frame])], "one recording, not several"),
    ],
)
def test_bad_trials_are_refused(make, message):
    given = make(recordings(0, 1, rows=20)[0])
    with pytest.raises((TypeError, ValueError), match=message):
        mm.RepeatedTrials(given)


def test_trials_are_never_taken_as_further_channels():
    trials = mm.RepeatedTrials([waves(), waves(seed=1)])
    for take in (mm.PlainGP, mm.LinearInterpolation, mm.MOHSM(waves()).condition):
        with pytest.raises(TypeError, match="one recording, not several"):
            take(trials)
    with pytest.raises(TypeError, match="RepeatedTrials"):
        mm.MOHSM(list(trials))
    with pytest.raises(ValueError, match="RepeatedTrials"):
        mogptk.MOSM(trials)


# The likelihood


@every_class
def test_the_likelihood_is_the_sum_of_the_trials_dense_ones(kind):
    frames = [*ragged(1, 3), *recordings(2, 2)]
    frames[1] = frames[1][["b", "a"]]
    model = kind(mm.RepeatedTrials(frames), P=2, Q=2)
    randomise(model.gpr.kernel, np.random.default_rng(0))
    expected = [dense_log_likelihood(model, frame) for frame in frames]
    assert_close(model.score(model.trials), expected, SOLVED)
    assert model.log_marginal_likelihood() == pytest.approx(sum(expected), rel=SOLVED)
    assert model.train(iters=0)[0][-1] == pytest.approx(-sum(expected), rel=SOLVED)
    assert model.trial(1).log_marginal_likelihood() == pytest.approx(expected[1], rel=SOLVED)


@pytest.mark.long
def test_the_likelihood_under_a_bank_is_the_sum_of_dense_ones(shared, frames):
    assert bank_of(shared.gpr.kernel) is not None
    expected = sum(dense_log_likelihood(shared, frame) for frame in frames)
    assert shared.log_marginal_likelihood() == pytest.approx(expected, rel=SOLVED)


@pytest.mark.filterwarnings("ignore:read .a_err. as the error bars")
def test_error_bars_and_vecchia_count_as_in_a_single_recording():
    frames = [frame.assign(a_err=0.5 + k) for k, frame in enumerate(recordings(0, 3))]
    model = mm.MOHSM(mm.RepeatedTrials(frames), inference=mm.Vecchia(16, 24))
    singles = [model.trial(k) for k in range(3)]
    assert singles[2].gpr.known_variance.max() == pytest.approx(2.5**2)
    expected = [single.log_marginal_likelihood() for single in singles]
    assert_close(model.score(model.trials), expected, SOLVED)


def test_a_trial_may_lack_a_channel():
    frames = recordings(0, 3, rows=40)
    frames[0] = frames[0][["b"]]
    with pytest.warns(UserWarning, match=r"trial 0 lacks the channels \['a'\]"):
        model = mm.MOHSM(mm.RepeatedTrials(frames))
    assert model.score(frames[0]) == pytest.approx(dense_log_likelihood(model, frames[0]), SOLVED)
    single = model.trial(0)
    assert not any(single.dataset.has_test_data())
    assert single.predict_frame().groupby("channel").size().to_dict() == {"a": 40, "b": 40}
    single.plot_prediction()


def test_trials_with_dates_are_aligned_at_their_first_rows():
    frames = recordings(0, 2, rows=30)
    frames[1].iloc[:3] = np.nan
    starts = "2024-03-01 08:00", "2025-07-09 21:13"
    model = mm.MOHSM(mm.RepeatedTrials(map(dated, frames, starts)), P=2)
    numbered = mm.MOHSM(mm.RepeatedTrials(frame.set_axis(np.arange(30.0)) for frame in frames), P=2)
    assert_close(model.score(model.trials), numbered.score(numbered.trials), SOLVED)
    single = pickle.loads(pickle.dumps(model.trial(1)))
    table = single.predict_frame()
    assert table["time"].iloc[0] == pd.Timestamp(starts[1])
    assert_close(table["mean"], numbered.trial(1).predict_frame()["mean"], SOLVED)


@every_class
def test_training_learns_from_every_trial(kind):
    # The longest trial, from which training starts, has a ninth of the others' variance.
    first, *others = recordings(0, 5, rows=60, burst=0)
    frames = [first, *(frame.iloc[:55].assign(a=3 * frame["a"]) for frame in others)]
    model = kind(mm.RepeatedTrials(frames), windows=False)
    model.init_parameters("LS")
    losses, _ = model.train("LBFGS", 30)
    assert losses[-1] == pytest.approx(model.loss(), rel=SOLVED)
    assert variance_at(model, 0.0) == pytest.approx(pd.concat(frames)["a"].var(), rel=0.3)


# Fitting


def test_a_burst_after_the_stimulus_is_learned_from_short_trials(shared):
    assert variance_at(shared, 0.0) == pytest.approx(1.0, rel=0.4)
    assert variance_at(shared, BURST_TIME) == pytest.approx(5.0, rel=0.4)
    windows = shared.components().query("kind == 'window' and channel == 'b'")
    during = windows.iloc[(windows["center"] - BURST_TIME).abs().argmin()]
    assert during["frequency"] == pytest.approx(BURST_FREQUENCY, abs=2.5)
    assert during["correlation"] > 0.9
    assert during["phase"] == pytest.approx(-2 * np.pi * 2 * BURST_FREQUENCY / RATE, abs=0.3)


def test_the_burst_leaves_no_steady_line_before_it(shared):
    time = np.arange(-20, 10) / RATE
    wave = np.hanning(30) * np.exp(2j * np.pi * BURST_FREQUENCY * time) / np.hanning(30).sum()
    before, during = (
        (wave @ shared.K({"a": time + shift}) @ wave.conj()).real for shift in (0, 0.45)
    )
    assert before < 0.01 * during


@pytest.mark.parametrize("other", [{"burst_time": 0.1}, {"slow": 12.0}], ids=str)
def test_scores_tell_the_same_process_from_another(shared, other):
    same, different = (
        shared.score(mm.RepeatedTrials(recordings(5, 20, **options))) for options in ({}, other)
    )
    assert np.mean(same[:, None] > different) > 0.95


def test_scoring_learns_nothing_from_the_recording(shared):
    (new,) = recordings(6, 1, rows=300, burst_time=2.0)
    expected = dense_log_likelihood(shared, new)
    assert shared.score(new) == pytest.approx(expected, rel=SOLVED)
    for single in (shared.trial(new), shared.trial(0).condition(new)):
        assert single.log_marginal_likelihood() == pytest.approx(expected, rel=SOLVED)


@pytest.mark.long
def test_pooling_fills_a_gap_better_than_one_trial_alone(shared):
    pooled, alone = [], []
    for frame in recordings(7, 6):
        dataset = mm.read_table(frame)
        dataset["b"].remove_range(0.33, 0.47)
        pooled.append(mm.evaluate(shared.trial(dataset)))
        alone.append(mm.evaluate(mm.MOHSM(dataset).fit(progress=False, effort="quick")))
    pooled, alone = (pd.concat(scores).mean() for scores in (pooled, alone))
    assert pooled["RMSE"] < 0.8 * alone["RMSE"]
    assert pooled["coverage"] > 0.85


@pytest.mark.slow
def test_steady_trials_get_no_windows():
    trials = mm.RepeatedTrials(recordings(8, 12, burst=0))
    model = mm.MOHSM(trials).fit(progress=False, effort="quick")
    assert model.P == 1 and variance_at(model, 0.0) == variance_at(model, BURST_TIME)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "counts", "kept_share"),
    [(mm.HSM, {}, 1), (mm.HSM_LMC, {}, 1), (mm.MOHSM, {"P": 3, "Q": 2}, 1), (mm.MOHSM, {}, 0.6)],
    ids=["HSM", "HSM_LMC", "given counts", "uneven times"],
)
def test_gaussian_windows_follow_the_burst_where_there_is_no_bank(kind, counts, kept_share):
    rng, frames = np.random.default_rng(0), recordings(9, 6)
    if kept_share < 1:
        frames = [frame.sample(frac=kept_share, random_state=rng).sort_index() for frame in frames]
        frames = [each.set_axis(each.index + rng.uniform(0, 0.004, len(each))) for each in frames]
    model = kind(mm.RepeatedTrials(frames), **counts).fit(progress=False)
    assert bank_of(model.gpr.kernel) is None
    assert variance_at(model, BURST_TIME) > 2.5 * variance_at(model, 0.0)
    assert all(getattr(model, name) == count for name, count in counts.items())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM])
def test_a_steady_line_of_random_phase_scores_nearly_as_under_the_true_kernel(kind):
    time = np.arange(80) / RATE
    covariance = np.cos(2 * np.pi * 10 * (time[:, None] - time)) + 0.01 * np.eye(80)
    truth = multivariate_normal(np.zeros(80), covariance, seed=0)
    draws = truth.rvs(40)
    trials = mm.RepeatedTrials(mogptk.Data(time, y) for y in draws)
    model = kind(trials[:20], windows=False).fit(progress=False)
    assert model.score(trials[20:]).mean() > truth.logpdf(draws[20:]).mean() - 4


@pytest.mark.slow
def test_a_mean_function_is_learned_from_all_trials_and_kept():
    frames = [frame.add(9 * frame.index, axis=0) for frame in recordings(0, 8, rows=60, burst=0)]
    mean = mogptk.gpr.MultiOutputMean(mogptk.gpr.LinearMean(1), mogptk.gpr.LinearMean(1))
    model = mm.MOHSM(mm.RepeatedTrials(frames), mean=mean, windows=False).fit(progress=False)
    assert model.gpr.mean.means[1].slope().item() == pytest.approx(9, abs=1.5)
    assert pickle.loads(pickle.dumps(model)).loss() == pytest.approx(model.loss(), rel=SOLVED)


def test_a_fit_keeps_a_frozen_value():
    model = mm.MOHSM(mm.RepeatedTrials(recordings(0, 3, rows=40, burst=0)), windows=False)
    model.gpr.kernel[0].mean.assign(4.0, train=False)
    before = model.loss()
    assert model.fit(progress=False).loss() < before
    assert_close(model.components()["frequency"], [4.0, 4.0])


def test_trials_that_do_not_overlap_get_a_warning():
    (whole,) = recordings(0, 1, rows=60, burst=0)
    model = mm.MOHSM(mm.RepeatedTrials([whole.iloc[:30], whole.iloc[30:]]))
    with pytest.warns(UserWarning, match="no two trials overlap"):
        model.fit(progress=False, effort="quick")


# The model's interface


def test_a_trial_is_an_ordinary_model_with_a_copy_of_the_kernel(shared, frames):
    single, before = shared.trial(-1), shared.loss()
    assert type(single) is mm.MOHSM
    assert_close(single.dataset["a"].Y, frames[-1]["a"].dropna())
    assert single.sample(n=2)[0].shape == (len(frames[-1]), 2)
    single.train(iters=1)
    assert shared.loss() == before


def test_calls_for_one_recording_name_the_way_to_it(shared):
    for name in ("predict", "forecast", "sample", "condition", "delays", "summary", "dataset"):
        with pytest.raises(AttributeError, match=rf"model\.trial\(k\)\.{name}"):
            getattr(shared, name)
    with pytest.raises(TypeError, match=r"trial\(k\)"):
        mm.evaluate(shared)
    with pytest.raises(IndexError, match="no trial 40"):
        shared.trial(40)
    with pytest.raises(ValueError, match="no channel 'c'"):
        shared.score(recordings(0, 1)[0].rename(columns={"b": "c"}))
    with pytest.raises(ValueError, match="no robust for repeated trials"):
        shared.fit(robust=True)
    with pytest.raises(ValueError, match="exact or Vecchia"):
        mm.MOHSM(shared.trials, inference=mogptk.Titsias(5))
    shared.plot_spectrogram()


def test_the_count_of_trials_follows_the_kernel():
    frames = recordings(0, 4, rows=30)
    model = mm.MOHSM(mm.RepeatedTrials(frames))
    assert model._trial_count == model.trial(2).condition(frames[0])._trial_count == 4
    assert model.trial(0).fit(progress=False, effort="quick")._trial_count == 1
    # Short trials do not count as long ones.
    frames = [frames[0], *(frame.iloc[:10] for frame in frames[1:])]
    assert mm.MOHSM(mm.RepeatedTrials(frames))._trial_count == 2


@pytest.mark.parametrize("way", ["file", "pickle", "copy"])
def test_shared_models_and_their_trials_survive_saving(shared, way, tmp_path):
    def restored(model):
        if way == "file":
            mm.save(model, tmp_path / "model")
            return mm.load(tmp_path / "model")
        if way == "pickle":
            model.save(tmp_path / "model")
            assert b"mogptk_mohsm._" not in (tmp_path / "model.npy").read_bytes()
            return mogptk.LoadModel(str(tmp_path / "model"))
        return copy.deepcopy(model)

    again, single = restored(shared), shared.trial(3)
    assert_close(again.score(again.trials), shared.score(shared.trials))
    assert again._trial_count == shared._trial_count > 30
    for each in (again.trial(3), restored(single)):
        assert_close(each.predict()[1], single.predict()[1])
        assert each._trial_count == single._trial_count > 30


def test_spectra_narrow_with_the_trials_and_one_trial_s_are_said_to_be_shared(shared):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pooled = shared.spectrogram([BURST_TIME], [BURST_FREQUENCY])
    with pytest.warns(UserWarning, match="all trials share"):
        shared.trial(0).spectrogram([BURST_TIME], [BURST_FREQUENCY])
    alone = shared.trial(0).fit(effort="quick", progress=False)
    of_one = alone.spectrogram([BURST_TIME], [BURST_FREQUENCY])
    assert (pooled["upper"] / pooled["lower"] < of_one["upper"] / of_one["lower"]).all()


def test_the_command_line_refuses_a_shared_model_by_name(shared, tmp_path, capsys):
    mm.save(shared, tmp_path / "trials.mohsm")
    assert main(["predict", str(tmp_path / "trials.mohsm")]) != 0
    assert "model.trial(k)" in capsys.readouterr().err
