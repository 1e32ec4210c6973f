"""Fill a dropout in an earthquake's record, score the fill, and draw it with the learned spectrum.

The record is ObsPy's example: a local earthquake at the station RJOB of the Bavarian network.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import mogptk
import numpy as np
import obspy

import mogptk_mohsm

CHANNEL = "BW.RJOB..EHZ"
GAP, SHOWN = (9.0, 9.3), (8.4, 9.9)  # in seconds

stream = obspy.read().filter("highpass", freq=1.0, zerophase=True).decimate(2)
dataset = mogptk_mohsm.read_table(stream)
dataset[CHANNEL].remove_range(*GAP)

model = mogptk.MOHSM(dataset).fit(seed=0)
stationary = mogptk.MOHSM(dataset, windows=False, name="Stationary").fit(seed=0)
scores = mogptk_mohsm.evaluate(model, stationary, mogptk_mohsm.LinearInterpolation(dataset))
print("Scores on the hidden points:")
print(scores[["MAE", "RMSE", "coverage"]].round(2).to_string())

figure, axes = plt.subplot_mosaic(
    [["record", "gap"], ["power", "gap"]], figsize=(11, 4.5), layout="constrained"
)
seconds, counts = dataset[CHANNEL].X[:, 0], dataset[CHANNEL].Y
axes["record"].plot(seconds, counts, "k", linewidth=0.5)
axes["record"].axvspan(*GAP, color="C1", alpha=0.4)
axes["record"].set(title="Vertical ground motion", ylabel="counts", xlim=(0, seconds[-1]))

spectrogram = model.spectrogram().query("channel == @CHANNEL")
power = spectrogram.pivot(index="frequency", columns="time", values="power")
decibels = 10 * np.log10(power / power.max(axis=None))
mesh = axes["power"].pcolormesh(power.columns, power.index, decibels, vmin=-50)
axes["power"].set(title="Learned spectrogram", xlabel="seconds", ylabel="Hz", xlim=(0, seconds[-1]))
figure.colorbar(mesh, ax=axes["power"], label="dB")

fill = model.predict_frame({CHANNEL: np.linspace(*SHOWN, 600)})
is_known = dataset[CHANNEL].mask
axes["gap"].fill_between(fill["time"], fill["lower"], fill["upper"], alpha=0.25, label="95% band")
axes["gap"].plot(fill["time"], fill["mean"], label="posterior mean")
axes["gap"].plot(seconds[is_known], counts[is_known], "k.", label="known")
axes["gap"].plot(seconds[~is_known], counts[~is_known], "o", color="C1", label="hidden")
axes["gap"].set(title="The filled gap", xlabel="seconds", xlim=SHOWN)
axes["gap"].legend(ncols=2, loc="upper right")

picture = Path("output/demo.png")
picture.parent.mkdir(exist_ok=True)
figure.savefig(picture, dpi=90)
print(f"Wrote {picture}")
