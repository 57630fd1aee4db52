"""Tables of summaries, and their merges, give the estimate of the whole."""

import numpy as np
import plain
import pytest
from scipy import stats

from smoothmean._engine import summary_table
from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.options import parse_options

ROWS = 60


def awkward_columns(rng, parts):
    """Each is a case that the vector merge must get right, or leave to the scalar one."""
    part = np.repeat(np.arange(parts), ROWS)

    def noise():
        return rng.standard_t(3, len(part))

    def with_first(*values):
        column = noise()
        column[: ROWS * len(values) : ROWS] = values
        return column

    return np.column_stack(
        [
            noise(),
            np.sort(noise()),
            np.sort(noise())[::-1],
            np.round(noise()),
            1e12 + noise(),
            1e9 * (part == 0) + noise(),
            1e9 * (part == 1) + noise(),
            1e3 * part + noise(),
            10.0 ** (9 * part) * noise(),
            1e-120 * noise(),
            1e120 * noise(),
            np.where(part == 1, 3.0, noise()),
            np.full(len(part), 0.1),
            with_first(1e140, -1e140, 1e140),
            with_first(np.inf, -np.inf),
            with_first(np.nan, 0, np.nan),
        ]
    )


def merged(parts, options):
    slices = [ArraySlices(Operands(part.T), 1, options) for part in parts]
    return summary_table.merge([summary_table.summarize(s, options) for s in slices], options)


@pytest.mark.parametrize("parts", [3, 16, 17])
@pytest.mark.parametrize(
    "given", [{}, {"delta": 0.3}, {"outliers": 3}, {"outliers": 14}, {"outliers": 25}], ids=str
)
def test_merges_of_many_parts(rng, parts, given):
    x, options = awkward_columns(rng, parts), parse_options(nan_policy="omit", **given)
    if given == {"delta": 0.3}:  # which withstands no infinity
        x = x[:, ~np.isinf(x).any(0)]
    table = merged(np.split(x, parts), options)
    fit = summary_table.fit(table, ["value", "count"], options.log_delta, options.outliers, None)
    for column, value, count, row in zip(x.T, fit["value"], fit["count"], table.rows, strict=True):
        present, k = np.sort(column[~np.isnan(column)]), table.per_side
        assert count == len(present)
        np.testing.assert_array_equal(
            row[summary_table.HELD :], [*present[:k], *present[len(present) - k :]]
        )
        plain.assert_matches(value, present, **given)


@pytest.mark.parametrize("lengths", [(50, 50, 50), (6, 2000, 50), (50, 0, 3, 4, 50)], ids=str)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_moments_of_unequal_parts(rng, lengths, dtype):
    x = rng.lognormal(size=(sum(lengths), 21)).astype(dtype)
    x[: lengths[0]] += 10.0 ** np.linspace(-2, 6, 21)
    options = parse_options()
    table = merged(np.split(x, np.cumsum(lengths)[:-1]), options)
    fit = summary_table.fit(table, ["mean", "deviation", "skewness"], options.log_delta, 0, None)
    x = x.astype(float)
    np.testing.assert_allclose(fit["mean"], x.mean(0), 1e-13)
    np.testing.assert_allclose(fit["deviation"], x.std(0, ddof=1), 1e-12)
    np.testing.assert_allclose(fit["skewness"], stats.skew(x), 1e-10)
