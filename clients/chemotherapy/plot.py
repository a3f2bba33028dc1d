"""The alternatives side by side: a column each, with doses, drug level and tumour size."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from clients.chemotherapy import model

_LIMIT_STYLE = {"color": "#b23a48", "linewidth": 1, "linestyle": "--"}
_CURVE_COLOR = "#1f5f8b"


def save_figure(doses: model.Floats, trajectories: model.Trajectories, path: Path) -> None:
    """Save a picture of the schedules `doses` (n, DAYS) and their `trajectories`."""
    figure = Figure(figsize=(1.5 + 2.1 * max(len(doses), 3), 6), layout="constrained")
    axes = figure.subplots(3, len(doses), sharex=True, sharey="row", squeeze=False)
    days = np.arange(model.DAYS + 1)
    for column, (infusion, drug, tumour) in enumerate(axes.T):
        infusion.set_title(f"#{column + 1}: index {trajectories.index[column, -1]:.2f}")
        infusion.stairs(doses[column], days, fill=True, color=_CURVE_COLOR)
        drug.plot(days, trajectories.drug[column], color=_CURVE_COLOR)
        drug.axhline(model.DRUG_LIMIT, **_LIMIT_STYLE)
        drug.axhspan(0, model.THRESHOLD, color="0.92")
        tumour.semilogy(days, trajectories.cells[column], color=_CURVE_COLOR)
        tumour.plot(
            model.CHECK_DAYS, 1e12 * np.exp(-model.CHECK_INDICES), "v", color=_LIMIT_STYLE["color"], ms=4
        )
        tumour.set(xlabel="Day", xticks=[0, *model.CHECK_DAYS, model.DAYS], xlim=(0, model.DAYS))
    for panel, label in zip(axes[:, 0], ("Dose per day", "Drug level", "Tumour cells"), strict=True):
        panel.set_ylabel(label)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    caption = "Red: upper limits. Grey: too little drug to act. A textbook model, not medical advice."
    figure.supxlabel(caption, fontsize="medium", color="0.35")
    figure.savefig(path, dpi=100)
