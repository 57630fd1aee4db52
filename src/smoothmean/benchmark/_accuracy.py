"""The errors of each estimator on samples drawn from the user's own columns."""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import Any

from smoothmean._util import checks
from smoothmean._util.types import Floats
from smoothmean.benchmark._advice import advise
from smoothmean.benchmark._columns import Population, find_columns, read_population
from smoothmean.benchmark._display import Progress, Table, aligned, error_cells
from smoothmean.benchmark._errors import measure
from smoothmean.benchmark._estimators import BUILT_IN, PLAIN, Estimator, with_built_in
from smoothmean.benchmark._sampling import batch_sizes, batches, generator

# With fewer, no trial lies beyond the 99% error.
FEWEST_TRIALS = 100

HOW_TO_READ = """\
For each n, {trials:,} samples are drawn from the column with replacement. The target is the
column's own mean, so any gross errors in it count as true values. ± is one standard error
of this simulation, and [ ] a 95% interval. Resampling cannot see a tail that the data lacks."""


def accuracy(
    data: Any,
    estimators: Mapping[str, Estimator] | None = None,
    *,
    sizes: Iterable[int] = (10, 30, 100, 1000),
    trials: int = 2000,
    seed: int = 0,
) -> Table:
    """Which mean suits your data, judged on samples that are drawn from it.

    Each column stands for a population, whose mean every estimator must find from n of its values.
    Resampling cannot see a tail that the data lacks, so give it as many values as you have.

    Parameters
    ----------
    data : array_like or dict
        A column, or a frame, matrix or dict of columns, in any container that `smoothmean.mean`
        takes. Dask data is computed. Missing values are left out and counted, and timedeltas are
        taken in seconds.
    estimators : dict, optional
        From names to functions ``f(samples, axis)``, which get float64 arrays and return one number
        for each sample. They join "np.mean", "sm.mean" and "gentle".
    sizes : iterable of int
        The sample sizes n. Choose those of your own groups, windows or batches.
    trials : int
        How many samples to draw for each column and size, at least 100. Four times as many halve
        the uncertainty.
    seed : int
        A column's samples depend only on this, on its name and on n.

    Returns
    -------
    table
        Print it for the errors and a line of advice on each column. Its ``rows`` are dicts with
        the keys "data", "n", "estimator", "truth" (the column's mean), "missing", "bias", "rmse",
        "rmse_ratio" (over that of np.mean) and "q99" (the error that 1% of samples exceed).
        "bias_se", "rmse_se" and "rmse_ratio_se" are standard errors, and "q99_low" and "q99_high"
        bound a 95% interval.

    Raises
    ------
    TypeError
        If a column does not hold real numbers or timedeltas, or an estimator is no function.
    ValueError
        If a column is empty or has infinite values, an option is out of range, or an estimator
        fails or does not give one finite number for each sample.

    Notes
    -----
    An RMSE within 5% of np.mean's counts as a tie. The advice claims a gain or a tie only if that
    still holds three standard errors away, and never favors an estimator that erases rare events.
    A run of over two seconds shows its progress.

    Examples
    --------
    >>> import numpy as np
    >>> from smoothmean.benchmark import accuracy
    >>> rng = np.random.default_rng(0)
    >>> data = {"height": rng.normal(170, 9, 5000), "income": rng.lognormal(10, 1.5, 5000)}
    >>> print(accuracy(data, {"median": np.median}, sizes=[30]))
    height: 5,000 values...
    height: Use gentle=True...
    income: Use sm.mean...
    """
    estimators = with_built_in(estimators)
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise TypeError(checks.must_be("sizes", "whole numbers, such as [10, 100]", sizes))
    sizes = sorted({checks.whole("each of sizes", n, 1) for n in sizes})
    if not sizes:
        raise ValueError(checks.must_be("sizes", "at least one whole number", sizes))
    trials = checks.whole("trials", trials, FEWEST_TRIALS)
    seed = checks.whole("seed", seed, 0)
    columns = find_columns(data)

    rows, sections, advice = [], [], []
    steps = len(columns) * sum(len(batch_sizes(n, trials)) for n in sizes)
    with Progress("accuracy", steps) as progress:
        for name, column in columns.items():
            population = read_population(name, column)
            calls = _on_booleans(estimators) if population.is_boolean else estimators
            own_rows = []
            for n in sizes:
                draw: Any = partial(generator(seed, name, n).choice, population.values)
                samples = progress.counting(batches(draw, n, trials))
                where = f"samples of {n:,} from column {name!r}"
                for row in measure(samples, population.mean, calls, where):
                    own_rows.append({"data": name, "n": n, **row, "missing": population.missing})
            rows += own_rows
            sections.append(_describe(name, population, own_rows))
            advice.append(f"{name}: {advise(population, own_rows)}")
    text = [*sections, HOW_TO_READ.format(trials=trials), "\n".join(advice)]
    return Table(rows, "\n\n".join(text))


def _on_booleans(estimators: dict[str, Estimator]) -> dict[str, Estimator]:
    """Ours know that no boolean is an outlier, so they must meet the samples as booleans."""

    def call(estimator: Estimator, samples: Floats, axis: int) -> Any:
        return estimator(samples.astype(bool), axis)

    return estimators | {name: partial(call, estimator) for name, estimator in BUILT_IN.items()}


def _describe(name: Hashable, population: Population, rows: list[dict[str, Any]]) -> str:
    unit = "" if population.unit is None else f" {population.unit}"
    heading = f"{name}: {len(population.values):,} values with mean {population.mean:.6g}{unit}"
    if population.missing:
        heading += f", and {population.missing:,} missing that are left out"

    lines = [["n", "estimator", "bias", "RMSE", "99% error", "RMSE / np.mean's"]]
    for row in rows:
        is_first = row["estimator"] == PLAIN
        ratio = f"{row['rmse_ratio']:.2f} ± {row['rmse_ratio_se']:.2f}"
        size = [f"{row['n']:,}" if is_first else "", row["estimator"]]
        lines.append([*size, *error_cells(row).values(), "" if is_first else ratio])
    return f"{heading}\n{aligned(lines, labels=2)}"
