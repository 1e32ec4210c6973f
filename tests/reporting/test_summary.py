"""Test the text summary and the HTML report."""

import html.parser
import re

import matplotlib.pyplot as plt
import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import fit_table, surface, waves
from scenarios import LAGGED_TIMES

import mogptk_mohsm as mm


@pytest.mark.slow
def test_the_summary_says_what_was_found(lagged_model):
    text = " ".join(lagged_model.summary().split())
    assert "2 channels" in text and "from 2024-03-01" in text and "of 1 day" in text
    delay = float(re.search(r"follows up by ([\d.]+) hours", text)[1])
    assert delay == pytest.approx(3, abs=0.2)
    assert f"P = {lagged_model.P}, Q = {lagged_model.Q}" in text and "exact" in text
    assert f"{lagged_model.backtest()['MAE'].iloc[0]:.3g}" in text
    assert repr(lagged_model.summary()) == str(lagged_model.summary())


@pytest.mark.slow
def test_the_summary_of_many_channels_fits_a_screen():
    values = np.random.default_rng(20).lognormal(size=(40, 30)).cumsum(0)
    frame = pd.DataFrame(values, LAGGED_TIMES[:40]).add_prefix("a very long name " * 5)
    lines = fit_table(frame, effort="quick").summary().splitlines()
    assert len(lines) <= 40 and max(map(len, lines)) <= 100
    text = " ".join(" ".join(lines).split())
    assert "rises by about" in text and "8 of 30 channels" in text


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_report_needs_no_network_and_keeps_names_as_text(lagged_model, tmp_path):
    tags, text = [], []
    parser = html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = text.append
    lagged_model.report(tmp_path / "report.html")
    parser.feed((tmp_path / "report.html").read_text(encoding="utf-8"))
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == 5 and all(source.startswith("data:image/png") for source in sources)
    assert not any(tag in ("script", "link") or "onerror" in attributes for tag, attributes in tags)
    assert "<img src=x" in "".join(text) and not plt.get_fignums()
