"""The paper's findings, each put as a check of the table of results.

A check returns whether the finding holds, and the numbers that decide it. Where the paper says
"close" or "much less", the threshold is ours, and the claim states it.
"""

from functools import partial
from itertools import pairwise

import pandas as pd

from bench.paper.grid import FAMILIES, LEVELS, SHOWN_RATIO, SHOWN_SIZE, SIGMAS

LOW_VARIANCE = [f"{family}-low" for family in FAMILIES]
UNCENTERED = ["mult_b", "mult_w", "mult_g", "mult_s", "add_w", "add_g", "add_s"]


def over_ratios(table, data, statistic="mean"):
    cells = table[(table.data == data) & (table.n == SHOWN_SIZE)]
    return cells.pivot(index="ratio", columns="method", values=statistic)


def over_sizes(table, data):
    cells = table[(table.data == data) & (table.ratio == SHOWN_RATIO)]
    return cells.pivot(index="n", columns="method", values="mean")


def sensitivities(table):
    """By method and data: the relative rise of the mean deviation from ratio 0 to ±2."""
    curves = {data: over_ratios(table, data) for data in SIGMAS}
    return pd.DataFrame({data: c.loc[[-2, 2]].mean() / c.loc[0] - 1 for data, c in curves.items()})


def rises(values):
    return all(a < b for a, b in pairwise(values))


def span(values, form=".0%"):
    return f"{min(values):{form}} to {max(values):{form}}"


def sensitivity_rises(table, methods):
    rise = sensitivities(table).loc[methods]
    evidence = ", ".join(f"{name} {span(rise.loc[name])}" for name in methods)
    return all(rises(rise[data]) for data in rise), evidence


def mult_b_is_least_sensitive(table):
    rise = sensitivities(table).loc[UNCENTERED, LOW_VARIANCE]
    margins = rise.drop("mult_b").min() / rise.loc["mult_b"]
    return margins.min() > 1, f"the next is {span(margins, '.2f')} times as sensitive"


def centering_helps(table):
    rise = sensitivities(table)
    shares = rise.loc["mult_bc"] / rise.loc["mult_b"]
    return shares.max() < 0.5, f"{span(shares)} of it"


def approaches_bernoulli(table, method):
    def gap(data):
        curves = over_ratios(table, data)
        return (curves[method] / curves["mult_b"] - 1).abs().max()

    gaps = {family: [gap(f"{family}-{level}") for level in LEVELS] for family in FAMILIES}
    evidence = "; ".join(f"{f} {', '.join(f'{g:.1%}' for g in row)}" for f, row in gaps.items())
    holds = all(rises(reversed(row)) and row[-1] < 0.05 for row in gaps.values())
    return holds, f"largest gap from low to high variance: {evidence}"


def errors_fall_with_size(table):
    curves = [over_sizes(table, data)[name] for data in SIGMAS for name in ("mult_b", "mult_bc")]
    shares = [curve.iloc[-1] / curve.iloc[0] for curve in curves]
    evidence = f"at n = {table.n.max()}, {span(shares)} of the deviation at n = {table.n.min()}"
    return all(rises(curve[::-1]) for curve in curves), evidence


def bernoulli_is_within(table, factor, rival):
    curves = pd.concat(over_sizes(table, data) for data in LOW_VARIANCE)
    ratios = curves["mult_b"] / curves[rival]
    exceptions = sorted(set(ratios.index[ratios >= factor]))
    evidence = f"{span(ratios, '.2f')} times its mean deviation"
    return not exceptions, f"{evidence}; not at n in {exceptions}" if exceptions else evidence


def bounds_hold(table):
    shares = (table["quantile"] / table.bound).dropna()
    return shares.max() < 1, f"{span(shares)} of the bound, in {len(shares):,} cells"


def classical_estimators_fail(table):
    largest, typical = (
        over_ratios(table, "lognormal-low", statistic).loc[SHOWN_RATIO]
        for statistic in ("largest", "median")
    )
    evidence = (
        f"largest {largest['mean']:.1f} against at most {largest.drop('mean').max():.1f}; "
        f"typical {typical['med']:.2f} against at most {typical.drop('med').max():.2f}"
    )
    return largest.idxmax() == "mean" and typical.idxmax() == "med", evidence


def median_is_flat(table):
    curve = over_ratios(table, "lognormal-low", "median")["med"]
    return (curve - 0.83).abs().max() < 0.02, span(curve, ".3f")


def order_at_ratio_two(table):
    tiers = [["mult_s"], ["mult_g"], ["mult_w", "add_s"], ["add_g"], ["add_w", "mult_b"]]
    at_two = over_ratios(table, "lognormal-low", "median").loc[2]
    values = [at_two[tier] for tier in tiers]
    ordered = all(upper.min() > lower.max() for upper, lower in pairwise(values))
    level = all(tier.max() < 1.05 * tier.min() for tier in values)
    return ordered and level, ", ".join(f"{k} {v:.2f}" for k, v in pd.concat(values).items())


FINDINGS = {
    "Sensitivity to the mean rises from Bernoulli through Weibull and Normal to Student": partial(
        sensitivity_rises, methods=UNCENTERED[:4]
    ),
    "The same order holds for additive noise": partial(sensitivity_rises, methods=UNCENTERED[4:]),
    "mult_b is the least sensitive uncentered method at low variance": mult_b_is_least_sensitive,
    "mult_bc has under half of mult_b's sensitivity": centering_helps,
    **{
        f"{name} comes within 5% of mult_b as variance grows": partial(
            approaches_bernoulli, method=name
        )
        for name in UNCENTERED[4:]
    },
    "mult_b and mult_bc improve with n": errors_fall_with_size,
    "mult_b is within 25% of mest": partial(bernoulli_is_within, factor=1.25, rival="mest"),
    "mult_b beats mom": partial(bernoulli_is_within, factor=1, rival="mom"),
    "The 1 − 2δ quantile lies under each bound": bounds_hold,
    "On log-normal data, mean has the longest tail, med the most bias": classical_estimators_fail,
    "The author's plot: med is flat near 0.83": median_is_flat,
    "The author's plot: mult_s > mult_g > mult_w ≈ add_s > add_g > add_w ≈ mult_b": (
        order_at_ratio_two
    ),
}


def report(table):
    lines = []
    for claim, check in FINDINGS.items():
        holds, evidence = check(table)
        lines += [f"{'holds' if holds else 'FAILS'}  {claim}", f"       {evidence}"]
    return "\n".join(lines)
