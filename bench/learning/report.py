"""Tables and a picture of the learning curves."""

from matplotlib.ticker import LogLocator

from bench.learning.tasks import TASKS
from bench.pictures import panels
from bench.study import markdown

OURS = ("sm.mean", "RobustRegressor", "Aggregator")
_COLORS = {
    "sm.mean": "#d62728",
    "RobustRegressor": "#ff7f0e",
    "Aggregator": "#e377c2",
    "plain mean": "black",
    "norm clipping, each row": "#1f77b4",
    "norm clipping, batch": "#17becf",
    "coordinate median": "#7f7f7f",
    "trimmed mean": "#2ca02c",
    "median of means": "#bcbd22",
    "HuberRegressor": "#9467bd",
    "Huber loss": "#8c564b",
}


def tables(curves):
    last = curves.groupby(["task", "method"], sort=False).tail(1)
    titles = {
        "median": "Median error after the last step",
        "90%": "Its 90% quantile",
        "milliseconds": "Milliseconds of training",
    }
    parts = []
    for column, title in titles.items():
        cells = last.pivot(index="method", columns="task", values=column)
        cells = cells.loc[last["method"].unique(), last["task"].unique()]
        shown = cells.map(lambda value: f"{value:.3g}", na_action="ignore").fillna("")
        parts.append(f"{title}:\n\n{markdown(shown)}")
    return "\n\n".join(parts)


def picture(curves):
    tasks = curves.groupby("task", sort=False)
    figure, axes = panels(2, len(tasks), (max(2.7 * len(tasks), 9), 6.6), sharey="col")
    lines = {}
    for (task, of_task), column in zip(tasks, axes.T, strict=True):
        for panel, horizontal in zip(column, ("steps", "milliseconds"), strict=True):
            for method, curve in of_task.groupby("method", sort=False):
                style = {"lw": 2.2, "zorder": 3} if method in OURS else {"lw": 1.1}
                (lines[method],) = panel.loglog(
                    curve[horizontal], curve["median"], color=_COLORS.get(method), **style
                )
            panel.set_xlabel(horizontal)
            panel.xaxis.set_major_formatter("{x:g}")
            panel.tick_params(which="minor", labelbottom=False, labelleft=False)
        if of_task["median"].max() < 40 * of_task["median"].min():
            column[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        column[0].yaxis.set_major_formatter("{x:g}")
        column[0].set_title(TASKS[task].title, fontsize=10)
    for panel in axes[:, 0]:
        panel.set_ylabel("median excess squared error")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    return figure
