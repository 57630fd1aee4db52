"""``python -m bench.speed_map``: time over np.mean's against the length of each sample."""

import argparse
import statistics
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import smoothmean as sm
from bench import pictures
from bench.rivals import RIVALS
from bench.speed.cases import skewed
from smoothmean.benchmark._clock import paired_ratios

LENGTHS = [2, 3, 5, *(step * 10**power for power in range(1, 7) for step in (1, 2, 5)), 10**7]
VALUES = 4 * 10**6
ESTIMATORS = {
    "sm.mean": partial(sm.mean, workers=1),
    "np.median": RIVALS["np.median"],
    "trim_mean": RIVALS["trim_mean"],
}
LAYOUTS = {1: "rows (axis 1)", 0: "columns (axis 0)"}
DTYPES = ["float64", "float32"]


def measure(lengths, values):
    """Each array holds about `values` values, and at least two samples, so that axes differ."""
    draws = skewed(np.random.default_rng(2019), max(values, 2 * max(lengths)))
    for dtype in DTYPES:
        data = draws.astype(dtype)
        for axis, layout in LAYOUTS.items():
            for length in lengths:
                samples = max(values // length, 2)
                x = data[: samples * length].reshape((-1, length) if axis else (length, -1))
                row = {"dtype": dtype, "layout": layout, "length": length}
                for name, estimator in ESTIMATORS.items():
                    # The rivals take long enough that noise hardly shows on a logarithmic scale.
                    rounds = 9 if name == "sm.mean" else 1
                    pair = partial(estimator, x, axis), partial(np.mean, x, axis)
                    row[name] = statistics.median(paired_ratios(*pair, rounds))
                yield row


def draw(table, path):
    figure, axes = pictures.panels(2, 2, (9, 6), sharex=True, sharey=True)
    for panels, dtype in zip(axes, DTYPES, strict=True):
        for panel, layout in zip(panels, LAYOUTS.values(), strict=True):
            part = table[(table["dtype"] == dtype) & (table["layout"] == layout)]
            panel.axhline(1, color="0.4", linewidth=0.8, label="np.mean")
            for name in ESTIMATORS:
                width = 2.2 if name == "sm.mean" else 1
                panel.loglog(part["length"], part[name], ".-", linewidth=width, label=name)
            panel.set_title(f"{dtype}, {layout}", fontsize=10)
            panel.yaxis.set_major_formatter("{x:g}")
            panel.grid(alpha=0.25)
    figure.supxlabel("values in each sample", fontsize=10)
    figure.supylabel("time over np.mean's", fontsize=10)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    pictures.save(figure, path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args(arguments)
    table = pd.DataFrame(measure(*((LENGTHS[:3], 100) if options.quick else (LENGTHS, VALUES))))
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "speed_map.csv", index=False, float_format="%.3g")
    draw(table, options.out / "speed_map.png")
    ranges = table.groupby(["dtype", "layout"])[list(ESTIMATORS)].agg(["min", "median", "max"])
    print(ranges.round(2).to_string())


if __name__ == "__main__":
    main()
