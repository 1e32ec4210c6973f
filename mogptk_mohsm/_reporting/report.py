"""One HTML file with a model's summary and its main plots."""

import base64
import html
import io
import os
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt

from .._base.atomic import replacing
from .._base.errors import holding_warnings
from .._checking.backtest import TooFewPointsError
from .._inference import predictive
from .._inference.exact import Exact
from .._kernels.mixtures import has_terms
from .._plots import checks, covariances, parts, series
from .._plots.canvas import Drawn
from .described import Described
from .summary import summary

# Channels up to which these plots can be read.
_MOST_ROWS, _MOST_COLUMNS = 40, 4
_PAGE = """<!doctype html>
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


def _plots(model: Described) -> dict[tuple[str, str], Callable[[Any], Drawn]]:
    """By their heading and what to look for."""
    solver, M, found = model.gpr, len(model.dataset), {}
    ours = has_terms(solver.kernel)
    offered: list[tuple[bool, Callable[[Any], Drawn], str, str]] = [
        (M <= _MOST_ROWS, series.plot_prediction, "Prediction", "The data, and the model's band."),
        (
            True,
            checks.plot_backtest,
            "Backtest",
            "Known points were hidden and predicted. The model should lie below the simple "
            "methods, and its band should hold about 95% of the points.",
        ),
        (
            predictive.is_gaussian(solver) and hasattr(solver, "draw"),
            checks.plot_diagnostics,
            "Residuals",
            "Each point against what its neighbours predict, for up to eight channels. They should "
            "show no pattern, and follow the line. A negative first autocorrelation is normal.",
        ),
        (
            ours and isinstance(solver, Exact) and M <= _MOST_COLUMNS,
            parts.plot_decomposition,
            "Parts",
            "Each channel as a sum of its parts.",
        ),
        (
            ours and 1 < M <= _MOST_ROWS,
            covariances.plot_correlation,
            "Correlation",
            "How closely the channels follow each other.",
        ),
    ]
    for wanted, plot, heading, text in offered:
        if wanted and solver.input_dims == 2:
            found[heading, text] = plot
    return found


def _section(heading: str, text: str, drawn: Drawn) -> str:
    try:
        drawn[0].savefig(image := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
    finally:
        plt.close(drawn[0])
    data = base64.b64encode(image.getvalue()).decode()
    picture = f'<img alt="{heading}" src="data:image/png;base64,{data}">'
    return f"<h2>{heading}</h2>\n<p>{text}</p>\n{picture}"


def report(model: Described, path: str | os.PathLike[str]) -> None:
    """Write the summary and the main plots as one HTML file, which needs no network.

    Parameters
    ----------
    path : path
        Exactly where: no ending is added. A failure leaves an old file as it was.
    """
    with replacing(path) as file, holding_warnings(), plt.ioff():
        sections = [summary(model).page]
        for (heading, text), plot in _plots(model).items():
            try:
                sections.append(_section(heading, text, plot(model)))
            except TooFewPointsError:
                continue  # the summary says so
        page = _PAGE.format(title=html.escape(str(model.name)), body="\n".join(sections))
        file.write(page.encode(errors="replace"))
