"""The study's tables and its picture."""

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm

from bench.pictures import panels
from bench.study import markdown, side_by_side
from smoothmean.benchmark._display import error_cells

OURS, BASELINE = "sm.mean", "np.mean"
PICTURED_SIZES = (100, 1000)
# Colours saturate at this factor, either way.
STRONGEST = 6


def describe(cells):
    """The rows of one data set, with their uncertainty."""
    rows = {row["estimator"]: error_cells(row) for row in cells.to_dict("records")}
    return markdown(pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator"))


def details(table):
    sections = [
        f"## {data}, n = {n}, true mean {cells.truth.iloc[0]:.4g}\n\n{describe(cells)}\n"
        for (data, n), cells in table.groupby(["data", "n"], sort=False)
    ]
    return "\n".join(["± is one standard error, and [ ] a 95% interval.\n", *sections])


def relative(table, statistic, baseline):
    """The rows of the other estimators, with the `ratio` of their statistic to the baseline's."""
    theirs = table[table.estimator == baseline].set_index(["data", "n"])[statistic]
    rows = table[table.estimator != baseline].join(theirs.rename("theirs"), ["data", "n"])
    return rows.assign(ratio=rows[statistic] / rows.theirs)


def overview(table, baseline):
    sizes = " / ".join(f"{n:,}" for n in table.n.unique())
    tables = {
        f"{label} over {baseline}'s": side_by_side(
            relative(table, statistic, baseline), "estimator", "ratio", "{:.2f}".format
        )
        for statistic, label in (("rmse", "RMSE"), ("q99", "99% error"))
    }
    if len(rows := table[table.truth != 0]):
        tables["Bias in percent of the true mean"] = side_by_side(
            rows.assign(share=100 * rows.bias / rows.truth), "estimator", "share", "{:+.0f}".format
        )
    return "\n".join(
        f"{title}, at n = {sizes}\n\n{markdown(cells)}\n" for title, cells in tables.items()
    )


def draw_ratios(panel, ratios):
    rows, columns = ratios.shape
    colors = LogNorm(1 / STRONGEST, STRONGEST)
    panel.imshow(ratios.clip(colors.vmin, colors.vmax), cmap="RdBu_r", norm=colors, aspect="auto")
    for (row, column), ratio in np.ndenumerate(ratios):
        weight = "bold" if ratios.columns[column] == OURS else "normal"
        ink = "black" if 0.35 < ratio < 2.8 else "white"
        panel.text(column, row, f"{ratio:.2f}", ha="center", va="center", color=ink, weight=weight)
    panel.set_xticks(
        range(columns), ratios.columns, rotation=35, ha="right", rotation_mode="anchor"
    )
    panel.get_xticklabels()[ratios.columns.get_loc(OURS)].set_weight("bold")
    panel.set_yticks(range(rows), ratios.index)
    panel.tick_params(length=0)
    panel.spines[:].set_visible(False)
    panel.axhline(rows - 1.5, color="white", linewidth=5)


def picture(table):
    size = 1.2 + table.estimator.nunique(), 2.3 + 0.3 * table.data.nunique()
    figure, axes = panels(1, len(PICTURED_SIZES), size, sharey=True)
    for panel, n in zip(axes.flat, PICTURED_SIZES, strict=True):
        rows = relative(table[table.n == n], "q99", BASELINE)
        ratios = rows.pivot(index="data", columns="estimator", values="ratio")
        ratios = ratios.loc[rows.data.unique(), rows.estimator.unique()]
        ratios.loc["worst of these"] = ratios.max()
        draw_ratios(panel, ratios)
        panel.set_title(f"n = {n:,}")
    figure.suptitle(f"99% error over that of {BASELINE}: blue is better, red is worse", size=14)
    return figure
