"""The bytes of a Summary, as docs/reference/summary-format.md describes them."""

import math
import struct
import zlib
from typing import NamedTuple

import numpy as np

from smoothmean._engine import summary_table
from smoothmean._engine.options import NanPolicy, Options, parse_options
from smoothmean._engine.summary_table import SummaryTable

MAGIC = b"SMOOTHMN"
VERSION = 1
# These two start every version, so that an old reader can tell that it is too old.
PREFIX = struct.Struct("<8sH")
SETTINGS = struct.Struct("<BBdQQ")  # nan_policy, ndim, delta, outliers, per_side
CHECKSUM = struct.Struct("<I")
NAN_POLICIES: tuple[NanPolicy, ...] = ("propagate", "omit", "raise")
UNITS = [2.0**exponent for exponent in (-800, -400, 0, 400, 800)]
# NumPy allows 64, and a batch has one more than a summary.
MOST_AXES = 63
# Counts are stored as doubles, which are exact up to here.
LARGEST_COUNT = 2**53


class Contents(NamedTuple):
    shape: tuple[int, ...]
    options: Options
    table: SummaryTable


def encode(contents: Contents) -> bytes:
    shape, options, (rows, per_side) = contents
    policy = NAN_POLICIES.index(options.nan_policy)
    body = b"".join(
        [
            PREFIX.pack(MAGIC, VERSION),
            SETTINGS.pack(policy, len(shape), options.delta, options.outliers, per_side),
            struct.pack(f"<{len(shape)}Q", *shape),
            rows.astype("<f8", copy=False).tobytes(),
        ]
    )
    return body + CHECKSUM.pack(zlib.crc32(body))


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(f"the Summary's bytes are damaged: {fault}")


def _verified_body(data: bytes) -> memoryview:
    if not data.startswith(MAGIC[: len(data)]):
        raise ValueError("data is not a serialized Summary, or its first bytes are damaged")
    _require(len(data) >= PREFIX.size, "they are cut short")
    _, version = PREFIX.unpack_from(data)
    if version > VERSION:
        raise ValueError(
            f"the Summary has format version {version}, and this smoothmean reads up to version "
            f"{VERSION}; upgrade smoothmean"
        )
    _require(version == VERSION, f"there is no format version {version}")
    _require(len(data) >= PREFIX.size + SETTINGS.size + CHECKSUM.size, "they are cut short")
    body = memoryview(data)[: -CHECKSUM.size]
    (checksum,) = CHECKSUM.unpack_from(data, len(body))
    _require(zlib.crc32(body) == checksum, "the checksum is wrong, so they are cut or changed")
    return body[PREFIX.size :]


@np.errstate(all="ignore")
def _check_table(table: SummaryTable, options: Options) -> None:
    """What the C code takes for granted. A checksum does not vouch for the writer."""
    rows, per_side = table
    count, non_finite, bulk, _, unit, _, m2, _, held_count = rows[:, : summary_table.HELD].T
    for number in (count, bulk, held_count):
        _require(np.all((number >= 0) & (number <= LARGEST_COUNT) & (number % 1 == 0)), "bad count")
    most = summary_table.most_extremes(options)
    _require(per_side == most or table.most_values <= 2 * per_side < 2 * most, "wrong list length")
    _require(
        np.all((held_count == 2 * per_side) | (held_count < 2 * per_side) & (bulk == 0)),
        "bad lists",
    )
    lost = count - bulk - held_count
    _require(
        np.all(np.where(non_finite == 0, lost == 0, (lost > 0) & ~np.isfinite(non_finite))),
        "bad sum",
    )

    moments = rows[:, summary_table.PIVOT : summary_table.HELD_COUNT]
    _require(np.all(np.isfinite(moments)) and np.all(m2 >= 0), "bad moments")
    _require(np.all(np.where(bulk > 0, np.isin(unit, UNITS), ~moments.any(axis=1))), "bad unit")
    if len(rows):
        held, in_use = rows[:, summary_table.HELD :], np.arange(2 * per_side) < held_count[:, None]
        _require(np.all(np.where(in_use, ~np.isnan(held), held == 0)), "bad extremes")
        _require(np.all((held[:, :-1] <= held[:, 1:]) | ~in_use[:, 1:]), "unsorted extremes")


def decode(data: bytes) -> Contents:
    body = _verified_body(data)
    policy, ndim, delta, outliers, per_side = SETTINGS.unpack_from(body)
    _require(policy < len(NAN_POLICIES) and 0 < delta < 0.5, "bad settings")
    _require(ndim <= MOST_AXES and max(outliers, per_side) <= LARGEST_COUNT, "bad settings")
    options = parse_options(nan_policy=NAN_POLICIES[policy], delta=delta, outliers=outliers)

    # Sizes are compared with the bytes at hand before anything is allocated.
    start, width = SETTINGS.size + 8 * ndim, summary_table.HELD + 2 * per_side
    _require(len(body) >= start, "the shape is cut short")
    shape = struct.unpack_from(f"<{ndim}Q", body, SETTINGS.size)
    _require(math.prod(extent or 1 for extent in shape) <= LARGEST_COUNT, "impossible shape")
    _require(len(body) - start == 8 * width * math.prod(shape), "their length belies the header")
    rows = np.frombuffer(body[start:], "<f8").astype(np.float64).reshape(math.prod(shape), width)
    table = SummaryTable(rows, per_side)
    _check_table(table, options)
    return Contents(shape, options, table)
