"""Every container gives `accuracy` the same populations, and a bad column is named."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse

from smoothmean.benchmark import accuracy

quick = partial(accuracy, sizes=[10], trials=100)
need = pytest.importorskip

GAPPED = {"a": [1.0, None, 3.0, 40.0], "b": [0.0, 2.0, 0.0, 5.0]}
MATRIX = np.array(list(GAPPED.values()), float).T
MASKED = np.ma.MaskedArray(np.nan_to_num(MATRIX, nan=99), np.isnan(MATRIX))


def from_parquet(library, folder):
    need("pandas").DataFrame(GAPPED).convert_dtypes().to_parquet(folder / "table.parquet")
    return need(library).read_parquet(folder / "table.parquet")


NAMED = {
    "dict": lambda _: GAPPED,
    "pandas": partial(from_parquet, "pandas"),
    "polars": partial(from_parquet, "polars"),
    "Dask": partial(from_parquet, "dask.dataframe"),
    "Arrow": lambda _: need("pyarrow").table(GAPPED),
    "astropy": lambda _: need("astropy.table").Table(MASKED, names=list(GAPPED)),
    "Dataset": lambda _: need("pandas").DataFrame(GAPPED).to_xarray(),
    "DataArray": lambda _: need("xarray").DataArray(MATRIX, {"y": list(GAPPED)}, ["x", "y"]),
    "records": lambda _: np.rec.fromarrays(MATRIX.T, names=list(GAPPED)),
}
NUMBERED = {
    "array": lambda: MATRIX,
    "float32": lambda: MATRIX.astype(np.float32),
    "masked": lambda: MASKED,
    "lists": MATRIX.tolist,
    "sparse array": lambda: sparse.csr_array(MATRIX),
    "sparse matrix": lambda: sparse.coo_matrix(MATRIX),
    "Dask": lambda: need("dask.array").from_array(MATRIX, chunks=2),
    "PyTorch": lambda: need("torch").tensor(MATRIX).bfloat16(),
    "vectors": lambda: need("pandas").Series(list(MATRIX)),
}


def expected(first, second):
    rows = quick({first: np.array([1.0, 3, 40]), second: np.array([0.0, 2, 0, 5])}).rows
    return [row | {"missing": int(row["data"] == first)} for row in rows]


@pytest.mark.parametrize("container", NAMED)
def test_columns_with_names(container, tmp_path):
    assert quick(NAMED[container](tmp_path)).rows == expected("a", "b")


@pytest.mark.parametrize("container", NUMBERED)
def test_columns_with_numbers(container):
    assert quick(NUMBERED[container]()).rows == expected(0, 1)


def names(data):
    return list(dict.fromkeys(row["data"] for row in quick(data).rows))


def test_names():
    pd, pl = need("pandas"), need("polars")
    assert names([1, 2]) == names(pl.Series([1, 2])) == names(pd.Series([1, 2])) == ["data"]
    assert names(need("dask.array").ones(3)) == ["data"]
    assert names(pd.Series([1, 2], name="price")) == ["price"]
    assert names({"old": GAPPED, "m": MATRIX}) == ["old[a]", "old[b]", "m[0]", "m[1]"]
    assert names(pd.concat([pd.DataFrame(GAPPED)] * 2, axis=1)) == ["a", "b", "a (2)", "b (2)"]


def test_a_pivot_on_a_key_with_gaps_has_a_column_named_na():
    pd = need("pandas")
    shops = pd.array(["a", None] * 3, "string")
    long = pd.DataFrame({"day": [1, 1, 2, 2, 3, 3], "shop": shops, "sales": range(6)})
    wide = long.pivot(index="day", columns="shop", values="sales")
    truths = {str(row["data"]): row["truth"] for row in accuracy(wide, sizes=[3]).rows}
    assert truths == {"a": 2, "<NA>": 3}


def test_timedeltas_are_seconds_and_units_are_shown():
    waits = np.array([1, 3, "NaT"], "m8[m]")
    assert "2 values with mean 120 s, and 1 missing" in str(quick(waits))
    assert "with mean 2 km" in str(quick([1, 3] * need("astropy.units").km))


@pytest.mark.parametrize("library", [None, "pandas", "polars"])
def test_booleans_get_the_plain_mean(library):
    flags = [True] + [False] * 20
    if library:
        flags = need(library).Series([*flags, None])
        flags = flags.astype("boolean") if library == "pandas" else flags
    table = quick(flags, {"median": partial(np.quantile, q=0.5)})  # which refuses booleans
    assert [row["rmse_ratio"] for row in table.rows[:3]] == pytest.approx([1, 1, 1])
    assert "on booleans they are the same" in str(table)


@pytest.mark.parametrize(
    ("column", "error", "message"),
    [
        (["1", "2"], TypeError, "must hold real numbers"),
        ([1.0, "two", None], TypeError, "must hold real numbers"),
        (np.array(["2020-01-01"], "M8[D]"), TypeError, "must hold real numbers"),
        ([], ValueError, "it is empty"),
        ([None, np.nan], ValueError, "every value is missing"),
        ([1, np.inf, -np.inf], ValueError, "2 of its values are infinite"),
        (3.0, ValueError, r"must be a column, .* got shape \(\)"),
        (np.ones((2, 2, 2)), ValueError, r"must be a column, .* got shape \(2, 2, 2\)"),
    ],
)
def test_a_bad_column_is_named_before_any_is_run(column, error, message):
    def never(samples, axis):
        pytest.fail("the good column was run first")

    with pytest.raises(error, match=f"column 'bad'.*{message}"):
        quick({"good": [1, 2], "bad": column}, {"never": never})


@pytest.mark.parametrize("nothing", [{}, np.empty((5, 0))])
def test_no_columns(nothing):
    with pytest.raises(ValueError, match="data must have a column"):
        quick(nothing)
