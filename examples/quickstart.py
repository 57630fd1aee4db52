"""A tour on real data: a mean with its interval, a comparison, a robust fit and a table by segment.

Needs the `examples` extra: pip install ".[examples]". It saves quickstart.png.

Each data set stands for a whole population, so the truth is known, and samples are drawn from it.

- The sizes of US cities come with the powerlaw package (Alstott, Bullmore and Plenz 2014, PLoS ONE
  9(1): e85777), which is under the MIT licence and states no separate one for its data. Clauset,
  Shalizi and Newman, "Power-law distributions in empirical data", describe them.
- The doctor visits are from the RAND Health Insurance Experiment (public domain), in the extract of
  Cameron and Trivedi (2005) that statsmodels ships.
"""

import numpy as np
from scipy import stats

import smoothmean as sm

try:
    import powerlaw
    from matplotlib.figure import Figure
    from sklearn.linear_model import LinearRegression
    from statsmodels.datasets import randhie

    from smoothmean.sklearn import RobustRegressor
except ImportError as error:
    raise SystemExit(f'{error}. This example needs: pip install ".[examples]"') from None

THEIRS, OURS = "tab:gray", "tab:blue"


def mean_with_interval(rng, cities, panel):
    truth, samples = cities.mean(), rng.choice(cities, (2000, 1000))
    print(f"1. How large is the mean US city? It has {truth:,.0f} people. From 1,000 cities:\n")
    print(f"{'':22}{'RMS error':>10}{'bias':>8}{'95% interval misses':>22}{'its width':>11}")
    t_interval = stats.ttest_1samp(samples, 0, axis=1).confidence_interval()
    means, interval = sm.mean(samples, axis=1), sm.interval(samples, axis=1, method="tail")
    for name, color, offset, values, (low, high) in (
        ("np.mean, t interval", THEIRS, 0.0, np.mean(samples, axis=1), t_interval),
        ("sm.mean, sm.interval", OURS, 0.35, means, interval),
    ):
        errors, misses = values - truth, (low > truth) | (high < truth)
        print(
            f"{name:22}{np.sqrt(np.mean(errors**2)):10,.0f}{errors.mean() / truth:+8.0%}"
            f"{misses.mean():22.0%}{np.median(high - low):11,.0f}"
        )
        shown = np.arange(20)
        panel.vlines(shown + offset, low[shown], high[shown], color, label=name)
        panel.plot(shown + offset, values[shown], ".", color=color)
    print("\nsm.mean errs less, but runs low: it clips the giants. Do not use it for totals.")
    print("sm.interval is for the true mean, and is as wide as the giants require.\n")
    panel.axhline(truth, color="black", linewidth=1, label="true mean")
    panel.set(title="1. The mean city, from 1,000", xlabel="20 samples", ylabel="people", xticks=[])
    panel.set_yscale("log")


def comparison(rng, cities, panel):
    lift = 0.3
    experiments = rng.choice(cities, (300, 2, 5000)) * [[1], [1 + lift]]
    results = [sm.compare(control, treatment) for control, treatment in experiments]
    print(f"2. Two random arms of 5,000 cities, and we raise one by {lift:.0%}:\n\n{results[0]}\n")
    welch = stats.ttest_ind(experiments[:, 0], experiments[:, 1], axis=1, equal_var=False)
    means = experiments.mean(axis=2)
    for name, color, pvalues, lifts in (
        ("Welch's test", THEIRS, welch.pvalue, means[:, 1] / means[:, 0] - 1),
        ("sm.compare", OURS, *np.array([(each.pvalue, each.relative) for each in results]).T),
    ):
        found = f"{name} finds it in {np.mean(pvalues < 0.05):.0%}"
        print(f"{found} of {len(results)} tries, and puts it at {np.median(lifts):+.0%}.")
        panel.hist(100 * lifts, np.arange(-30, 105, 5), color=color, alpha=0.7, label=found)
    print(
        "Clipping understates a lift. If the giants tell another story, Welch's test takes over.\n"
    )
    panel.axvline(100 * lift, color="black", linewidth=1, label="true lift")
    panel.set(title="2. An A/B test, 300 times", xlabel="estimated lift, %", yticks=[])


def robust_fit(rng, panel):
    visits = randhie.load_pandas()
    X, y = visits.exog.to_numpy(float), visits.endog.to_numpy(float)
    best, samples = LinearRegression().fit(X, y).predict(X), rng.choice(len(y), (150, 100))
    print(f"3. Predict doctor visits from 100 rows. Error against a fit to all {len(y):,}:\n")
    print(f"{'':22}{'typical':>10}{'worst 5%':>10}{'bias':>8}")
    for model, color in ((LinearRegression(), THEIRS), (RobustRegressor(), OURS)):
        gaps = np.array([model.fit(X[rows], y[rows]).predict(X) - best for rows in samples])
        name, errors = type(model).__name__, np.sqrt(np.mean(gaps**2, axis=1))
        typical, rare = np.quantile(errors, [0.5, 0.95])
        print(f"{name:22}{typical:10.2f}{rare:10.2f}{gaps.mean() / y.mean():+8.0%}")
        panel.hist(errors, np.arange(0, 4.1, 0.2), color=color, alpha=0.7, label=name)
    panel.set(title="3. A fit to 100 rows, 150 times", xlabel="RMS error, visits", yticks=[])


def table_by_segment(rng):
    people = randhie.load_pandas().data
    ratings = {"poor": people.hlthp == 1, "fair": people.hlthf == 1, "good": people.hlthg == 1}
    health = np.select(list(ratings.values()), list(ratings), "excellent")
    rows = np.concatenate([rng.choice(np.flatnonzero(health == h), 12) for h in np.unique(health)])
    visits, health = people.mdvis.to_numpy(float)[rows], health[rows]
    recorded = visits.copy()
    recorded[0] = 9999
    print("\n4. Doctor visits of 12 people for each state of health. One is recorded as 9999:\n")
    segments, default = sm.group_mean(recorded, health)
    _, gentle = sm.group_mean(recorded, health, gentle=True)
    print(f"{'':12}{'without it':>12}{'np.mean':>10}{'sm.mean':>10}{'gentle=True':>13}")
    for i, segment in enumerate(segments):
        right, plain = visits[health == segment].mean(), recorded[health == segment].mean()
        print(f"{segment:12}{right:12.2f}{plain:10.2f}{default[i]:10.2f}{gentle[i]:13.2f}")
    print("\nOn a few values the default clips every segment. gentle=True leaves sound ones alone.")


def main():
    rng, cities = np.random.default_rng(2019), powerlaw.load_test_dataset("cities")
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    panels = figure.subplots(1, 3)
    mean_with_interval(rng, cities, panels[0])
    comparison(rng, cities, panels[1])
    robust_fit(rng, panels[2])
    table_by_segment(rng)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False)
    figure.savefig("quickstart.png", dpi=90)
    print("\nThe plot is in quickstart.png.")


if __name__ == "__main__":
    main()
