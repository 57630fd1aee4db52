"""The paper's figures, from the table of results and, for distributions, from the same draws."""

import numpy as np

import smoothmean as sm
from bench.paper.findings import LOW_VARIANCE, over_ratios, over_sizes
from bench.paper.grid import (
    FAMILIES,
    LEVELS,
    SHOWN_RATIO,
    SHOWN_SIZE,
    SIGMAS,
    Experiment,
    summarize,
)
from bench.paper.methods import METHODS
from bench.pictures import panels, save

# One colour a noise family. Additive noise is dashed, and the methods to compare with are dotted.
STYLES = {
    "mean": ("black", ":"),
    "med": ("tab:gray", ":"),
    "mom": ("tab:brown", ":"),
    "mest": ("tab:pink", ":"),
    "mult_b": ("tab:blue", "-"),
    "mult_bc": ("tab:cyan", "-"),
    "mult_g": ("tab:orange", "-"),
    "mult_w": ("tab:green", "-"),
    "mult_s": ("tab:red", "-"),
    "add_g": ("tab:orange", "--"),
    "add_w": ("tab:green", "--"),
    "add_s": ("tab:red", "--"),
    "default": ("tab:purple", "-."),
}


def style(name):
    return STYLES.get(name, ("tab:olive", "-"))


def title(data):
    family, level = data.split("-")
    return f"{'Normal' if family == 'normal' else 'Log-normal'}, {level} variance"


def draw_curves(panel, curves, names):
    for name in names:
        color, dashes = style(name)
        panel.plot(curves[name], color=color, linestyle=dashes, label=name)


def add_legend(figure, panel):
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right center", frameon=False)


def six_panels():
    figure, axes = panels(len(FAMILIES), len(LEVELS), (12, 7), sharex=True)
    for panel, data in zip(axes.flat, SIGMAS, strict=True):
        panel.set_title(title(data))
    return figure, axes


def against_ratio(table, statistic):
    figure, axes = six_panels()
    for panel, data in zip(axes.flat, SIGMAS, strict=True):
        draw_curves(panel, over_ratios(table, data, statistic), METHODS)
    figure.supxlabel("mean / standard deviation")
    figure.supylabel(f"{statistic} deviation at n = {SHOWN_SIZE}")
    add_legend(figure, panel)
    return figure


def against_size(table):
    figure, axes = panels(1, 2, (10, 4))
    for panel, data in zip(axes.flat, LOW_VARIANCE, strict=True):
        names = ["mean", "med", "mom", "mest", "mult_b", "mult_bc", "default"]
        draw_curves(panel, over_sizes(table, data), names)
        panel.set(title=title(data), xlabel="n", ylim=0)
    figure.supylabel(f"mean deviation at ratio {SHOWN_RATIO:g}")
    add_legend(figure, panel)
    return figure


def histograms(experiment):
    deviations, moments = experiment.deviations(SHOWN_RATIO), experiment.moments(SHOWN_RATIO)
    bounds = {name: method.bound(SHOWN_SIZE, moments) for name, method in METHODS.items()}
    reach = 1.05 * np.nanmax([*bounds.values(), *map(np.max, deviations.values())])
    figure, axes = panels(len(METHODS) // 4 + 1, 4, (12, 8))
    for panel, name in zip(axes.flat, METHODS, strict=False):
        summary = summarize(deviations[name])
        panel.hist(deviations[name], np.linspace(0, reach, 101), color=style(name)[0], log=True)
        panel.axvline(summary["quantile"], color="black", linestyle=":", label="1 − 2δ quantile")
        panel.axvline(summary["largest"], color="black", linestyle="--", label="largest deviation")
        panel.axvline(bounds[name], color="crimson", label="bound")
        panel.set(title=name, xlim=(0, reach), ylim=(0.5, len(deviations[name])))
    for spare in axes.flat[len(METHODS) :]:
        spare.axis("off")
    axes.flat[len(METHODS)].legend(*panel.get_legend_handles_labels(), loc="center", frameon=False)
    figure.suptitle(f"{title('lognormal-low')}, n = {SHOWN_SIZE}, ratio {SHOWN_RATIO:g}")
    figure.supxlabel("deviation")
    figure.supylabel("trials")
    return figure


def box_plots(experiments):
    figure, axes = six_panels()
    for panel, data in zip(axes.flat, SIGMAS, strict=True):
        deviations = experiments[data].deviations(SHOWN_RATIO)
        parts = panel.boxplot(
            list(deviations.values()),
            patch_artist=True,
            manage_ticks=False,
            widths=0.6,
            medianprops={"color": "black"},
            flierprops={"marker": ".", "markersize": 2, "markeredgecolor": "gray"},
        )
        for box, name in zip(parts["boxes"], METHODS, strict=True):
            box.set_facecolor((style(name)[0], 0.5))
        panel.set_xticks(range(1, len(METHODS) + 1), list(METHODS), rotation=90)
        # A few errors of the sample mean would otherwise flatten every box.
        top = 1.6 * max(np.quantile(each, 0.99) for each in deviations.values())
        panel.set_ylim(0, min(top, panel.get_ylim()[1]))
    figure.supylabel(f"deviation at n = {SHOWN_SIZE} and ratio {SHOWN_RATIO:g}")
    figure.suptitle("The largest deviations can lie above a panel.", size="medium")
    return figure


def psi_and_envelopes():
    figure, ((panel,),) = panels(1, 1, (6, 4))
    u = np.linspace(-4, 4, 401)
    panel.plot(u, np.log(1 + u + u**2 / 2), "--", color="tab:red", label="ln(1 + u + u²/2)")
    panel.plot(u, sm.psi(u), color="tab:green", linewidth=2, label="ψ(u)")
    panel.plot(u, -np.log(1 - u + u**2 / 2), "--", color="tab:blue", label="−ln(1 − u + u²/2)")
    panel.set_xlabel("u")
    panel.legend(frameon=False)
    return figure


def draw_all(table, trials, seed, directory):
    experiments = {data: Experiment(data, SHOWN_SIZE, trials, seed) for data in SIGMAS}
    figures = {
        "ratio": against_ratio(table, "mean"),
        "ratio_median": against_ratio(table, "median"),
        "size": against_size(table),
        "histograms": histograms(experiments["lognormal-low"]),
        "boxes": box_plots(experiments),
        "psi": psi_and_envelopes(),
    }
    for name, figure in figures.items():
        save(figure, directory / f"paper_{name}.png")
