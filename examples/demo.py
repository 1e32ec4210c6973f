"""Fill gaps in four years of Seattle's weather, forecast its last months, score and draw it.

The daily records are NOAA's, and ship with the package vega-datasets.
"""

from pathlib import Path

import mogptk
from vega_datasets import local_data

import mogptk_mohsm

days = local_data.seattle_weather().set_index("date")
weeks = days[["temp_max", "temp_min", "precipitation"]].resample("7D").mean()
dataset = mogptk_mohsm.read_table(weeks)

outages = [("2013-04", "2013-11"), ("2014-06", "2015-01"), ("2012-09", "2013-03")]
for channel, (start, end) in zip(dataset, outages, strict=True):
    channel.remove_range(f"{start}-01", f"{end}-01")
    channel.remove_range("2015-05-01", None)

model = mogptk.MOHSM(dataset).fit(seed=0)
baselines = mogptk_mohsm.PlainGP(dataset).fit(), mogptk_mohsm.LinearInterpolation(dataset)
print("Scores on the hidden points:")
print(mogptk_mohsm.evaluate(model, *baselines).drop(columns=["MAPE", "NLL"]).round(3).to_string())

picture = Path("output/demo.png")
picture.parent.mkdir(exist_ok=True)
model.plot_prediction(figsize=(10, 5.5))[0].savefig(picture, dpi=90)
print(f"Wrote {picture}")
