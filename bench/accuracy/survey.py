"""Measures the default, the gentle mean and their rivals on ordinary real columns."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import smoothmean as sm
from bench.accuracy.survey_columns import COLUMNS_IN_A_HALF, SEED, daily_rain, halves
from bench.rivals import RIVALS
from bench.study import generator, markdown
from smoothmean.benchmark import accuracy
from smoothmean.benchmark._estimators import BUILT_IN, DEFAULT, GENTLE

SIZES = (3, 4, 5, 7, 10, 30, 100, 1000)
OURS = {name: BUILT_IN[name] for name in (DEFAULT, GENTLE)}
WITH_SHARE = {f"{name}, `outliers=0.05`": partial(f, outliers=0.05) for name, f in OURS.items()}
# An error up to this multiple of np.mean's counts as no loss.
TOLERATED = 1.05
SKEWED = 3  # in size
# A column is largely zeros from this share on.
LARGELY_ZEROS = 0.25
# A wild value is this many times the column's largest. It has got through if it moves an estimate
# by over this share of what it moves np.mean.
WILD, LEAST_PULL = 1000, 0.01


def trials_for(n, trials):
    """At n = 1,000 most ratios are near 1, and known closely from fewer samples."""
    return trials if n < 1000 else max(trials // 5, 100)


def errors(name, column, trials):
    """The RMSE over np.mean's, for each estimator and n."""
    # Huber's estimate iterates, and alone would take longer than all the rest of the survey.
    others = WITH_SHARE | {key: f for key, f in RIVALS.items() if key not in ("np.mean", "Huber")}
    rows = []
    for n in SIZES:
        rows += accuracy(
            {name: column}, others, sizes=[n], trials=trials_for(n, trials), seed=SEED
        ).rows
    return rows


def wild_values(name, column, trials):
    """In what share of samples one wild value gets through, for each estimator and n."""
    rows = []
    for n in SIZES:
        clean = generator(SEED, name, n).choice(column, (trials_for(n, trials), n))
        spoiled = clean.copy()
        spoiled[:, 0] = WILD * np.abs(column).max()
        pull = spoiled.mean(1) - clean.mean(1)
        # The wild value also replaces a sound one, so each estimate is set beside its own without.
        for label, estimator in OURS.items():
            moved = np.abs(estimator(spoiled, 1) - estimator(clean, 1))
            through = np.mean(moved > LEAST_PULL * pull)
            rows.append({"data": name, "n": n, "estimator": label, "through": through})
    return rows


def rain_kept(series, window, gentle):
    plain = np.convolve(series, np.ones(window) / window, "valid")
    return np.nansum(sm.rolling_mean(series, window, gentle=gentle)) / plain.sum()


def by_size(table, values, statistic, show):
    cells = table.pivot_table(values, "estimator", "n", aggfunc=statistic, sort=False)
    return markdown(
        cells.drop("np.mean", errors="ignore").map(show).rename(columns="n = {}".format)
    )


def report(columns, ratios, wild, rain):
    skewed = [name for name, column in columns.items() if abs(stats.skew(column)) > SKEWED]
    dense = [name for name, column in columns.items() if np.mean(column == 0) < LARGELY_ZEROS]
    kept = pd.DataFrame(
        {
            f"{name}, {window} days": [
                rain_kept(series, window, gentle) for gentle in (False, True)
            ]
            for name, series in rain.items()
            for window in (7, 14)
        },
        index=list(OURS),
    )
    two_digits = "{:.2f}".format

    def percent(share):
        return f"{100 * share:.1f}"

    losses = by_size(ratios, "rmse_ratio", lambda each: np.mean(each > TOLERATED), percent)
    worst = by_size(ratios, "rmse_ratio", "max", two_digits)
    gains = by_size(ratios[ratios.data.isin(skewed)], "rmse_ratio", "median", two_digits)
    through = by_size(wild[wild.data.isin(dense)], "through", "mean", percent)
    sections = {
        f"Percent of {len(columns)} columns with an RMSE over {TOLERATED} of np.mean's": losses,
        "The worst RMSE over np.mean's": worst,
        f"The median RMSE over np.mean's, on {len(skewed)} skewed columns": gains,
        f"Percent of wild values that get through, on {len(dense)} columns with few zeros": through,
        "Percent of the rain that rolling windows keep": markdown(kept.T.map(percent)),
    }
    return "\n".join(f"{title}\n\n{table}\n" for title, table in sections.items())


def main(arguments=None):
    from tqdm import tqdm

    parser = argparse.ArgumentParser("python -m bench.accuracy.survey", description=__doc__)
    add = parser.add_argument
    add("--half", choices=["published", "tuning"], default="published", help="default %(default)s")
    add("--columns", type=int, default=COLUMNS_IN_A_HALF, help="default %(default)s")
    add("--trials", type=int, default=2000, help="default %(default)s")
    add("--out", type=Path, default=Path("results", "accuracy"), help="default %(default)s")
    options = parser.parse_args(arguments)

    columns, ratios, wild = halves(options.columns)[options.half], [], []
    with warnings.catch_warnings(action="ignore", category=sm.ClippingWarning):
        for name, column in tqdm(columns.items(), "survey"):
            ratios += errors(name, column, options.trials)
            wild += wild_values(name, column, options.trials)
        ratios, wild = pd.DataFrame(ratios), pd.DataFrame(wild)
        text = report(columns, ratios, wild, daily_rain()[options.half])
    options.out.mkdir(parents=True, exist_ok=True)
    ratios.to_csv(options.out / f"survey-{options.half}.csv", index=False)
    (options.out / f"survey-{options.half}.md").write_text(text, "utf-8")
    print(text)


if __name__ == "__main__":
    main()
