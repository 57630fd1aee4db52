"""How often the approximate interval of sm.estimate covers the mean, beside the t interval."""

import math

import numpy as np
import pandas as pd
from scipy import stats

import smoothmean as sm
from bench import study
from bench.populations import POPULATIONS, SIZES, batches


def measure(data, n, trials, seed):
    """A row for each interval. Both have the same nominal confidence, and the same samples."""
    truth, ends = POPULATIONS[data].mean, {"sm.estimate": [], "t": []}
    for samples in batches(data, n, trials, seed):
        ours = sm.estimate(samples, 1)
        mean = samples.mean(axis=1)
        bound = stats.t.ppf((1 + ours.confidence) / 2, n - 1) * stats.sem(samples, axis=1)
        ends["sm.estimate"].append([ours.low, ours.high])
        ends["t"].append([mean - bound, mean + bound])
    rows = []
    for name, parts in ends.items():
        low, high = np.concatenate(parts, axis=1)
        coverage = np.mean((low <= truth) & (truth <= high))
        rows.append(
            {
                "interval": name,
                "nominal": ours.confidence,
                "coverage": coverage,
                "coverage_se": math.sqrt(coverage * (1 - coverage) / trials),
                "mean_width": np.mean(high - low),
            }
        )
    return rows


def report(table):
    ours, t = (
        table[table.interval == name].set_index(["data", "n"]) for name in ("sm.estimate", "t")
    )
    cells = pd.DataFrame(index=pd.Index(table.data.unique(), name="data"))
    for n in SIZES:
        cells[f"n = {n}"] = [
            f"{100 * ours.coverage[data, n]:.1f} / {100 * t.coverage[data, n]:.1f}"
            for data in cells.index
        ]
    # Both are multiples of the sample's standard deviation, so the data does not matter.
    widths = ours.mean_width.groupby("n").sum() / t.mean_width.groupby("n").sum()
    cells.loc["width over t's"] = [f"{widths[n]:.2f}" for n in SIZES]
    return (
        f"Coverage in percent, sm.estimate / t interval, nominally {table.nominal[0]:.0%}. "
        f"Standard errors are at most {100 * table.coverage_se.max():.1f}.\n\n"
        f"{study.markdown(cells)}"
    )


def main(arguments=None):
    options = study.parse_options("coverage", __doc__, list(POPULATIONS), arguments)
    print(report(study.run(measure, SIZES, options)))


if __name__ == "__main__":
    main()
