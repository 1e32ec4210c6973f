"""Fill gaps in share prices that ship with Matplotlib, score the result and draw it."""

from pathlib import Path

import matplotlib.cbook
import mogptk
import torch

import mogptk_mohsm

path = matplotlib.cbook.get_sample_data("Stocks.csv", asfileobj=False)
dataset = mogptk_mohsm.read_table(path, channels=["MSFT", "ADBE", "^GSPC", "^IXIC"])
dataset.filter("2002-01-01", "2015-01-01")

torch.manual_seed(0)
for channel, year in zip(dataset, (2005, 2010, 2008, 2012), strict=True):
    channel.remove_range(f"{year}-01-01", f"{year + 1}-06-30")
    channel.remove_randomly(pct=0.3)
dataset.set_prediction_range("2002-01-01", "2014-12-01", n=400)

model = mogptk.MOHSM(dataset).fit(seed=0)
baselines = mogptk_mohsm.PlainGP(dataset).fit(), mogptk_mohsm.LinearInterpolation(dataset)
print("Scores on the hidden points:")
print(mogptk_mohsm.evaluate(model, *baselines).round(3).to_string())

picture = Path("output/demo.png")
picture.parent.mkdir(exist_ok=True)
model.plot_prediction()[0].savefig(picture, dpi=110)
print(f"Wrote {picture}")
