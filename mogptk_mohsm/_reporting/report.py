"""A report is one HTML file with a model's summary and its main plots."""

import base64
import html
import io
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib.pyplot as plt

from .._base.atomic import replacing
from .._base.errors import holding_warnings
from .._checking.backtest import TooFewPointsError
from .._checking.known import KnownReadings
from .._inference import predictive
from .._inference.exact import Exact
from .._kernels.mixtures import has_terms
from .._plots import checks, covariances, parts, series
from .._plots.canvas import Drawn
from . import listings
from .described import Described
from .summary import summary

# A plot with a row for each channel is legible up to this many channels.
_MAX_PLOT_ROWS = 40
# A plot with a column for each channel is legible up to this many channels.
_MAX_PLOT_COLUMNS = 4
_SCORES_LEGEND = (
    "MAE is the mean absolute error, and RMSE the root mean squared error. Coverage is the share "
    "of the hidden readings inside the model's band, and should be about 0.95. Any further MAEs "
    "are those of straight lines and of a ridge regression. The model was trained on the hidden "
    "readings too, so its errors on new ones may be larger."
)
# The page's security policy lets it load nothing from the network.
_PAGE_TEMPLATE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 16px/1.45 system-ui, sans-serif; color: #222; background: #fff;
        max-width: 62rem; margin: 2rem auto; padding: 0 1rem }}
table {{ border-collapse: collapse; margin: 1rem 0 }}
caption {{ display: none }}
th, td {{ padding: .25rem .8rem; border-bottom: 1px solid #ddd; text-align: right;
          vertical-align: top }}
tbody th {{ text-align: left; white-space: nowrap }}
img {{ max-width: 100% }}
</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""


class _Plot(NamedTuple):
    """This is one plot of the report, with a caption that says what to look for in it."""

    heading: str
    caption: str
    draw: Callable[[Any], Drawn]


def _choose_plots(model: Described) -> list[_Plot]:
    """Return the plots that apply to this model and are legible for its number of channels."""
    solver = model.gpr
    # The solver's inputs include the channel's number, so two of them mean one time axis.
    if solver.input_dims != 2:
        return []
    channel_count = len(model.dataset)
    kernel_has_terms = has_terms(solver.kernel)
    plots = []
    if channel_count <= _MAX_PLOT_ROWS:
        plots.append(_Plot("Prediction", "The data, and the model's band.", series.plot_prediction))
    caption = (
        "Known points were hidden and predicted. Each error counts in standard deviations of its "
        "own channel. The model should lie below the simple methods, "
        "and its band should hold about 95% of the points."
    )
    plots.append(_Plot("Backtest", caption, checks.plot_backtest))
    if predictive.is_gaussian(solver) and hasattr(solver, "draw"):
        caption = (
            "Each point against what its neighbours predict, for up to eight channels. They should "
            "show no pattern, and follow the line. A negative first autocorrelation is normal."
        )
        plots.append(_Plot("Residuals", caption, checks.plot_diagnostics))
    if kernel_has_terms and isinstance(solver, Exact) and channel_count <= _MAX_PLOT_COLUMNS:
        caption = "Each channel as a sum of its parts."
        plots.append(_Plot("Parts", caption, parts.plot_decomposition))
    if kernel_has_terms and 1 < channel_count <= _MAX_PLOT_ROWS:
        caption = (
            "Above the diagonal is the correlation of the channels' readings, at the times that "
            "they share and without outliers. Below it is the kernel's prior correlation. The "
            "two can differ widely where a few slow swings or one event dominate the readings."
        )
        plots.append(_Plot("Correlation", caption, covariances.plot_correlation))
    return plots


def _plot_section(plot: _Plot, model: Described) -> str:
    """Draw a plot, and return it as HTML with its heading, its caption and an embedded image."""
    figure = plot.draw(model)[0]
    image = io.BytesIO()
    try:
        figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    finally:
        plt.close(figure)
    data = base64.b64encode(image.getvalue()).decode()
    picture = f'<img alt="{plot.heading}" src="data:image/png;base64,{data}">'
    return f"<h2>{plot.heading}</h2>\n<p>{plot.caption}</p>\n{picture}"


def report(model: Described, path: str | os.PathLike[str]) -> None:
    """Write the summary, the main plots, the gaps and the outliers as one offline HTML file.

    Parameters
    ----------
    path : path
        The file is written at exactly this path, and no extension is added. A failure leaves an
        old file as it was.
    """
    with replacing(path) as file, holding_warnings(), plt.ioff():
        sections = [f"<p>{html.escape(listings.source(model))}</p>", summary(model).page]
        if "</thead>" in sections[-1]:  # The summary ends with the backtest's table.
            sections.append(f"<p>{_SCORES_LEGEND}</p>")
        for plot in _choose_plots(model):
            try:
                sections.append(_plot_section(plot, model))
            except TooFewPointsError:
                continue  # The summary already says why there is no backtest.
        known = KnownReadings(model)
        if known.design.is_time_series:
            sections.append(listings.gap_section(known))
        sections.append(listings.outlier_section(model))
        page = _PAGE_TEMPLATE.format(title=html.escape(str(model.name)), body="\n".join(sections))
        file.write(page.encode(errors="replace"))
