"""One logical column, table or key, in every container and dtype that can hold it.

A maker takes whole numbers from 0 to 127, which every dtype holds exactly, and a mask of those
that are missing. Under the mask lies a value that would show in any result.
"""

import datetime
import io
from decimal import Decimal
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import xarray as xr

UNDER_THE_MASK = 127


class Container(NamedTuple):
    make: Any
    dtype: Any = np.float64  # of the plain array that it stands for
    masks: bool = False  # whether missing values are left out, and not NaN

    def plain(self, values, missing):
        if self.masks:
            return np.ma.MaskedArray(values.astype(self.dtype), missing)
        if self.dtype is bool:
            return np.where(missing, None, values.astype(bool))
        blank = np.array("NaT" if np.dtype(self.dtype).kind == "m" else "nan", self.dtype)
        return np.where(missing, blank, values.astype(self.dtype))


def astropy(module):
    return pytest.importorskip(f"astropy.{module}")


def listed(values, missing, kind=int):
    return [None if gone else kind(int(x)) for x, gone in zip(values, missing, strict=True)]


def covered(values, missing, dtype="f8"):
    return np.where(missing, UNDER_THE_MASK, values).astype(dtype)


def with_nan(values, missing, dtype="f8"):
    return np.where(missing, np.nan, values).astype(dtype)


def seconds(count):
    return datetime.timedelta(seconds=count)


def through_parquet(column):
    """In several row groups, each with a dictionary of its own."""
    pq.write_table(pa.table({"x": column}), file := io.BytesIO(), row_group_size=37)
    return pq.read_table(file)["x"]


def in_chunks(array):
    """With an empty chunk, and offsets that are no whole bytes of the validity bitmap."""
    padded = pa.concat_arrays([array[:3], array])
    return pa.chunked_array([padded[3:14], padded[:0], padded[14:]])


def _pandas(dtype, kind=int):
    return lambda *given: pd.Series(listed(*given, kind), dtype=dtype)


def _polars(dtype, kind=int):
    def make(*given):
        series = pl.Series("x", listed(*given, kind)).cast(dtype)
        return pl.concat([series[:11], series[11:]], rechunk=False)

    return make


def _arrow(dtype, kind=int, then=lambda array: array):
    return lambda *given: then(pa.array(listed(*given, kind)).cast(dtype))


def _masked(values, missing, dtype="f8"):
    return astropy("utils.masked").Masked(covered(values, missing, dtype), missing)


def _masked_column(values, missing):
    return astropy("table").MaskedColumn(covered(values, missing, "i4"), mask=missing, unit="m")


class Exporter:
    """Like the columns of DuckDB and nanoarrow, it offers only Arrow's interface."""

    def __init__(self, column):
        self.__arrow_c_stream__ = column.__arrow_c_stream__


class Variable:
    """Like netCDF's: `mask` is a setting, and the real mask comes with the array."""

    mask = True

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


def _numpy_masked(values, missing, dtype="f8"):
    return np.ma.MaskedArray(covered(values, missing, dtype), missing)


_INTEGERS = ("Int8", "UInt16", "Int64", "UInt64")
_DECIMAL = pa.decimal128(21, 2)
NUMBERS = {
    **{
        f"pandas {name}": Container(_pandas(name))
        for name in ("float64", "object", "Float64", "Sparse[float]", *_INTEGERS)
    },
    **{f"pandas {x}": Container(_pandas(x)) for x in ("int32[pyarrow]", "double[pyarrow]")},
    **{
        f"pandas {x}": Container(_pandas(x), "f4") for x in ("float32", "Float32", "float[pyarrow]")
    },
    "pandas Decimal objects": Container(_pandas(object, Decimal)),
    "pandas Arrow decimal": Container(_pandas(pd.ArrowDtype(_DECIMAL), Decimal)),
    "pandas array": Container(lambda *given: _pandas("Int64")(*given).array),
    "pandas Index": Container(lambda *given: pd.Index(_pandas("Int64")(*given))),
    **{
        f"polars {x}": Container(_polars(getattr(pl, x))) for x in ("Float64", "Int128", *_INTEGERS)
    },
    "polars Float32": Container(_polars(pl.Float32), "f4"),
    "polars Decimal": Container(_polars(pl.Decimal(9, 2))),
    **{f"Arrow {x}": Container(_arrow(x)) for x in ("float64", "int8", "uint64", _DECIMAL)},
    "Arrow decimal256": Container(_arrow(pa.decimal256(40, 3))),
    "Arrow float32": Container(_arrow("float32"), "f4"),
    "Arrow float16": Container(lambda x, gone: pa.array(covered(x, gone, "f2"), mask=gone), "f2"),
    "Arrow chunks": Container(_arrow("int16", then=in_chunks)),
    "Arrow from parquet": Container(_arrow("float64", then=through_parquet)),
    "Arrow dictionary": Container(_arrow("int64", then=lambda x: in_chunks(x).dictionary_encode())),
    "Arrow runs": Container(_arrow("int64", then=pc.run_end_encode)),
    "Arrow exporter": Container(_arrow("int64", then=lambda x: Exporter(in_chunks(x)))),
    "xarray": Container(lambda *given: xr.DataArray(with_nan(*given))),
    "xarray of Int64": Container(lambda *given: xr.DataArray(_pandas("Int64")(*given).array)),
    "list": Container(lambda *given: with_nan(*given).tolist()),
    "astropy Quantity": Container(lambda *given: with_nan(*given) * astropy("units").km),
    "astropy Column": Container(lambda *given: astropy("table").Column(with_nan(*given))),
    "Pint": Container(lambda *given: pytest.importorskip("pint").Quantity(with_nan(*given), "m")),
    "astropy Masked": Container(_masked, masks=True),
    "astropy Masked integers": Container(lambda *given: _masked(*given, "i2"), masks=True),
    "astropy Masked Quantity": Container(
        lambda *given: _masked(*given) * astropy("units").km, masks=True
    ),
    "astropy MaskedColumn": Container(_masked_column, masks=True),
    "astropy NDData": Container(
        lambda x, gone: astropy("nddata").NDData(covered(x, gone), mask=gone), masks=True
    ),
    "items of a masked array": Container(lambda *given: list(_numpy_masked(*given)), masks=True),
    "items of astropy Masked": Container(lambda *given: list(_masked(*given)), masks=True),
    "netCDF variable": Container(lambda *given: Variable(_numpy_masked(*given)), masks=True),
}

# For the values 0 and 1.
BOOLEANS = {
    **{
        f"pandas {x}": Container(_pandas(x, bool), bool)
        for x in ("boolean", "bool[pyarrow]", "object")
    },
    "polars": Container(_polars(pl.Boolean, bool), bool),
    "Arrow": Container(_arrow("bool", bool), bool),
    "Arrow chunks": Container(_arrow("bool", bool, in_chunks), bool),
    "Arrow dictionary": Container(
        _arrow("bool", bool, lambda x: in_chunks(x).dictionary_encode()), bool
    ),
    "astropy Masked": Container(lambda *given: _masked(*given, bool), bool, masks=True),
    "masked array": Container(lambda *given: _numpy_masked(*given, bool), bool, masks=True),
}

TIMEDELTAS = {
    "list": Container(lambda *given: listed(*given, lambda n: seconds(n / 1e6)), "m8[us]"),
    "pandas objects": Container(
        _pandas(object, lambda n: pd.Timedelta(n, "ns").as_unit("ns")), "m8[ns]"
    ),
    "pandas": Container(_pandas("m8[s]", seconds), "m8[s]"),
    "pandas Arrow": Container(_pandas("duration[s][pyarrow]", seconds), "m8[s]"),
    "polars": Container(_polars(pl.Duration("ms")), "m8[ms]"),
    "Arrow chunks": Container(_arrow(pa.duration("ms"), then=in_chunks), "m8[ms]"),
    "astropy Masked": Container(lambda *given: _masked(*given, "m8[s]"), "m8[s]", True),
}


def _columns(values, missing, *makers):
    return {
        name: make(values[:, i], missing[:, i])
        for i, (name, make) in enumerate(zip("cadb", makers, strict=True))
    }


def _table(build, *makers):
    return lambda *given: build(_columns(*given, *makers))


def _rows(make):
    return lambda values, missing: [make(*row) for row in zip(values, missing, strict=True)]


def _image(values, missing):
    return astropy("nddata").CCDData(covered(values, missing), mask=missing, unit="adu")


_ARROW_COLUMNS = _arrow("int8"), _arrow("float32"), _arrow(_DECIMAL), _arrow("float64")
# These have four columns.
TABLES = {
    "pandas, mixed": Container(
        _table(pd.DataFrame, *map(_pandas, ("float32", "Int64", "object", "double[pyarrow]")))
    ),
    "pandas, in blocks": Container(_table(pd.DataFrame, *map(_pandas, ("f4", "f8", "f4", "f8")))),
    "pandas, Float32": Container(_table(pd.DataFrame, *[_pandas("Float32")] * 4), "f4"),
    "pandas, one array": Container(lambda *given: pd.DataFrame(with_nan(*given))),
    "polars": Container(
        _table(pl.DataFrame, *map(_polars, (pl.Int8, pl.Float32, pl.Decimal(9, 2), pl.Float64)))
    ),
    "Arrow table": Container(_table(pa.table, *_ARROW_COLUMNS)),
    "Arrow record batch": Container(_table(pa.record_batch, *_ARROW_COLUMNS)),
    "Arrow exporter": Container(_table(lambda x: Exporter(pa.table(x)), *_ARROW_COLUMNS)),
    "xarray": Container(lambda *given: xr.DataArray(with_nan(*given))),
    "nested list": Container(lambda *given: with_nan(*given).tolist()),
    "list of arrays": Container(lambda *given: list(with_nan(*given, "f4")), "f4"),
    "list of polars rows": Container(_rows(_polars(pl.Int8))),
    "list of masked arrays": Container(_rows(_numpy_masked), masks=True),
    "astropy Masked": Container(_masked, masks=True),
    "astropy CCDData": Container(_image, masks=True),
    "astropy Table": Container(
        _table(lambda x: astropy("table").Table(x), *[_masked_column] * 4), masks=True
    ),
    "astropy QTable": Container(
        _table(lambda x: astropy("table").QTable(x), *[_masked_column] * 4), masks=True
    ),
}


def _vectors(build):
    return lambda rows, gone: build([None if g else row for row, g in zip(rows, gone, strict=True)])


def _lists(build):
    return lambda rows, gone: _vectors(build)(rows.tolist(), gone)


# Their makers take rows of four values, and a mask of the rows.
VECTORS = {
    "pandas, arrays": _vectors(pd.Series),
    "pandas, lists": _lists(pd.Series),
    "pandas, Arrow lists": _lists(lambda x: pd.Series(x, dtype=pd.ArrowDtype(pa.list_(pa.int8())))),
    "NumPy objects": _vectors(lambda x: np.fromiter(x, object)),
    "polars List": _lists(pl.Series),
    "polars Array": _lists(lambda x: pl.Series(x, dtype=pl.Array(pl.Int16, 4))),
    "Arrow list": _lists(lambda x: in_chunks(pa.array(x))),
    "Arrow fixed size": _lists(lambda x: in_chunks(pa.array(x, pa.list_(pa.float64(), 4)))),
}


def word(number):
    return f"é{number:03}"


def huge(number):
    return 2**60 + number


def instant(number):
    """Half an hour apart, from before the hour that New York had twice."""
    start = datetime.datetime(2021, 11, 7, 4, tzinfo=datetime.UTC)
    return start + datetime.timedelta(minutes=30 * number)


def _wall_clock(number):
    return instant(number).astimezone(ZoneInfo(ZONE))


def _reversed_categories(*given):
    words = listed(*given, word)
    return pl.Series(words, dtype=pl.Enum(sorted({*words, "unused"} - {None}, reverse=True)))


ZONE = "America/New_York"
_ENCODED = pa.dictionary(pa.int8(), pa.string())
# Each holds keys that rise with the numbers, and the function that gives them, if they keep it.
KEYS = {
    **{name: (container.make, int) for name, container in NUMBERS.items()},
    "pandas huge": (_pandas("Int64", huge), huge),
    "pandas Arrow huge": (_pandas("int64[pyarrow]", huge), huge),
    "polars huge": (_polars(pl.Int64, huge), huge),
    "Arrow huge": (_arrow("int64", huge), huge),
    "Arrow huge, from parquet": (_arrow("uint64", huge, through_parquet), huge),
    "astropy huge": (lambda x, gone: _masked(x, gone, "i8") + 2**60, huge),
    "list, huge": (lambda *given: listed(*given, huge), huge),
    "masked items, huge": (lambda *given: list(_numpy_masked(*given, "i8") + 2**60), huge),
    **{f"pandas {x} words": (_pandas(x, word), word) for x in ("object", "string", "category")},
    "pandas Arrow dictionary words": (_pandas(pd.ArrowDtype(_ENCODED), word), word),
    **{f"polars {x}": (_polars(getattr(pl, x), word), word) for x in ("String", "Categorical")},
    "pandas Arrow dictionary from parquet": (
        lambda *given: pd.arrays.ArrowExtensionArray(
            _arrow(_ENCODED, word, through_parquet)(*given)
        ),
        word,
    ),
    "polars Enum": (_reversed_categories, word),
    **{f"Arrow {x}": (_arrow(x, word, in_chunks), word) for x in ("string", "large_string")},
    "Arrow string_view": (lambda *given: pa.array(listed(*given, word), pa.string_view()), word),
    "Arrow categories from parquet": (_arrow(_ENCODED, word, through_parquet), word),
    "Arrow null in the dictionary": (
        _arrow("string", word, lambda x: in_chunks(x).dictionary_encode("encode")),
        word,
    ),
    "NumPy strings with a null": (
        lambda *given: np.array(listed(*given, word), np.dtypes.StringDType(na_object=None)),
        word,
    ),
    "xarray of categories": (
        lambda *given: xr.DataArray(pd.Categorical(listed(*given, word))),
        word,
    ),
    "pandas zoned": (
        lambda *given: _pandas("M8[s, UTC]", instant)(*given).dt.tz_convert(ZONE),
        None,
    ),
    "polars zoned": (
        lambda *given: pl.Series(listed(*given, instant)).dt.convert_time_zone(ZONE),
        None,
    ),
    "Arrow zoned": (_arrow(pa.timestamp("us", ZONE), instant, through_parquet), None),
    "list, zoned": (lambda *given: listed(*given, _wall_clock), None),
    "polars Date": (_polars(pl.Date), None),
    "polars Time": (_polars(pl.Time, lambda n: datetime.time(n)), datetime.time),
    "Arrow date32": (_arrow("int32", then=lambda x: x.cast("date32")), None),
    **{f"timedeltas, {name}": (container.make, None) for name, container in TIMEDELTAS.items()},
}
