"""`python -m benchmarks.search.picture`: the picture of docs/algorithm.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from aega_core import Optimizer
from benchmarks.search.suites.small import himmelblau

_MOMENTS = {12: "a sample, and a first climb", 30: "climbs from the map's hills", 70: "every top located"}
_GROUPS = {
    "sample and map": (("initial", "explore"), "C7"),
    "climb": (("climb",), "C0"),
    "probe, crossover or mutation": (("probe", "crossover", "mutation"), "C1"),
}


def main():
    """Draw one study of Himmelblau's function at three moments."""
    optimizer = Optimizer([(-6, 6)] * 2, direction="minimize", budget=max(_MOMENTS), seed=1)
    figure, grid = Figure(figsize=(10, 4.1), layout="constrained"), np.mgrid[-6:6:200j, -6:6:200j]
    for axes, (runs, title) in zip(figure.subplots(1, len(_MOMENTS)), _MOMENTS.items(), strict=True):
        while optimizer.evaluations < runs:
            batch = optimizer.ask(1)
            optimizer.tell(batch.ids, [himmelblau(batch.x[0])])
        history = optimizer.history()
        axes.contour(*grid, np.log1p(himmelblau(grid)), 12, colors="0.85", linewidths=0.8, zorder=0)
        for label, (kinds, colour) in _GROUPS.items():
            axes.scatter(*history.x[np.isin(history.kinds, kinds)].T, 14, colour, label=label)
        tops = np.transpose([optimum.x for optimum in optimizer.optima()])
        axes.scatter(*tops, 220, "none", edgecolors="C3", linewidths=1.5, label="listed")
        axes.set(title=f"{runs} runs: {title}", xticks=[], yticks=[], aspect=1)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(Path(__file__).parents[2] / "docs" / "algorithm.png", dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    main()
