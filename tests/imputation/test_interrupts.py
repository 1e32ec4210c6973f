"""`impute` and `Imputer` let Ctrl-C through, where `fit()` keeps its best kernel so far."""

import signal

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

import mogptk_mohsm as mm
from mogptk_mohsm._search import trials


@pytest.fixture
def table():
    table = pd.DataFrame(
        np.random.default_rng(0).normal(size=(40, 2)).cumsum(0), columns=["a", "b"]
    )
    table.iloc[10:13] = np.nan
    return table.set_axis(pd.date_range("2024", periods=40))


@pytest.fixture(params=["signal", "exception"])
def interrupt_search(request, monkeypatch):
    def interrupt(*_):
        if request.param == "exception":
            raise KeyboardInterrupt
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(trials, "map_estimate", interrupt)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler


@pytest.mark.parametrize("max_channels", [256, 1], ids=["one fit", "groups"])
def test_ctrl_c_passes_through(table, interrupt_search, max_channels, monkeypatch):
    monkeypatch.setattr("mogptk_mohsm._imputation.groups.MAX_CHANNELS", max_channels)
    with pytest.raises(KeyboardInterrupt):
        mm.impute(table, n_jobs=1)
    imputer = mm.Imputer(n_jobs=1)
    with pytest.raises(KeyboardInterrupt):
        imputer.fit(table)
    with pytest.raises(NotFittedError):
        imputer.transform(table)


def test_fit_itself_still_returns_a_model(table, interrupt_search, caplog):
    model = mm.MOHSM(mm.read_table(table)).fit(n_jobs=1)
    assert "interrupted" in caplog.text and np.isfinite(model.forecast(2)["mean"]).all()


def test_seasons_reach_the_fit(table, monkeypatch):
    def fit(model, **options):
        raise LookupError(options["seasons"])

    monkeypatch.setattr(mm.MOHSM, "fit", fit)
    with pytest.raises(LookupError, match="7D"):
        mm.impute(table, seasons=["7D"])
    with pytest.raises(LookupError, match="7D"):
        mm.Imputer(seasons=["7D"]).fit(table)
