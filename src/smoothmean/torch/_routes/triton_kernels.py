"""The default and the gentle mean in Triton, with their derivatives, and their launch.

A program takes a block of neighbouring columns, so that each variable here holds a number for each
of them. It reads their rows once, a band at a time. The extremes so far stay in registers, and
whatever else a band holds goes into the sums of the bulk. That is the C core's summary, and the
fit follows as in csrc/math/fit.c.

This module needs Triton. Only `kernel.py` imports it.
"""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from smoothmean._for_integrations.array_api import Rule, derivatives, fit

# Triton's minimum and maximum drop NaN unless they are given this.
KEEP_NAN = tl.constexpr(tl.PropagateNan.ALL)
INFINITY = tl.constexpr(float("inf"))
LARGEST = tl.constexpr(torch.finfo(torch.float32).max)
REACH_IN_KNEES = tl.constexpr(fit.REACH_IN_KNEES)
REACH_OF_A_LONE_VALUE = tl.constexpr(fit.REACH_OF_A_LONE_VALUE)
REACH_IN_CENTERS = tl.constexpr(fit.REACH_IN_CENTERS)
GRAIN = tl.constexpr(fit.FLOAT32_GRAIN)
LEAST_SQUARED_GAPS = tl.constexpr(1 / fit.FAR)
JUST_BEYOND = tl.constexpr(1 + derivatives.AT_THE_KNEE * 2.0**-23)  # times the knee's square


class Bulk(NamedTuple):
    """The sums of the first three powers of (x − pivot)/2, measured in `unit`.

    Distances are halved so that none can overflow. The unit is a power of two near the greatest of
    them, which keeps their cubes in range, and can be changed without rounding.
    """

    pivot: tl.tensor
    unit: tl.tensor
    s1: tl.tensor
    s2: tl.tensor
    s3: tl.tensor


class Summary(NamedTuple):
    lows: tl.tuple  # the k least values, ascending
    highs: tl.tuple  # and of the k greatest, ascending too
    bulk: Bulk
    plain: tl.tensor  # the plain mean, wherever that is not finite
    # How many values of the bulk equal the innermost low, and the innermost high.
    low_ties: tl.tensor
    high_ties: tl.tensor


class Fit(NamedTuple):
    is_defeated: tl.tensor  # by NaN, or by more than k infinities
    bulk: Bulk  # its sums are now about the center, in a unit near the knee
    offset: tl.tensor  # half of the way from the pivot to the center
    halves: tl.tuple  # half of the way from the center to each low, and then to each high
    knee_squared: tl.tensor  # measured as the bulk's distances are


class Reach(NamedTuple):
    """The gentle mean's reach, and what its derivatives need to know of how it was set."""

    half: tl.tensor
    per_center: tl.tensor  # its derivative in the center, if the center's size sets it, and else 0
    is_by_witnesses: tl.tensor  # if neither this nor the center sets it, the knee does
    is_low_nearer: tl.tensor  # which innermost extreme the bulk's gaps are measured from
    gap: tl.tensor  # the center's, measured as the bulk's distances are
    squared_gaps: tl.tensor


# Sorting a few values, and units of measurement.


@triton.constexpr_function
def _sorting_network(count: int) -> tuple[tuple[int, int], ...]:
    """Pairs of places, which sort any `count` values if they are put in order one after another.

    This is Batcher's merge exchange: Knuth, The Art of Computer Programming, algorithm 5.2.2M.
    """
    pairs, top = [], 1
    while 2 * top < count:
        top *= 2
    stride = top
    while stride > 0:
        merged, wanted, apart = top, 0, stride
        while apart > 0:
            for i in range(count - apart):
                if i & stride == wanted:
                    pairs.append((i, i + apart))
            merged, wanted, apart = merged // 2, stride, merged - stride
        stride //= 2
    return tuple(pairs)


@triton.constexpr_function
def _band_network(k: int, band: int) -> tuple[tuple[int, int], ...]:
    """Takes k sorted lows, a band and k sorted highs, and leaves the new extremes at the ends."""
    pairs = [(k + i, k + j) for i, j in _sorting_network(band)]
    # Pair the innermost low with the band's least value, the next low with its next, and so on. The
    # lesser of each pair are the k least of them all. The highs go likewise, as band ≥ 2k.
    for i in range(k):
        pairs += [(k - 1 - i, k + i), (k + band - 1 - i, k + band + i)]
    for i, j in _sorting_network(k):
        pairs += [(i, j), (k + band + i, k + band + j)]
    return tuple(pairs)


@triton.jit
def _in_order(values: tl.tuple, PAIRS: tl.constexpr) -> tl.tuple:
    """Runs a network on a tuple. NaN spreads to both places of a pair, and so is never lost."""
    for step in tl.static_range(len(PAIRS)):
        first, second = values[PAIRS[step][0]], values[PAIRS[step][1]]
        # Triton's tuples can neither be changed in place nor be unpacked with a star.
        values = (
            values[: PAIRS[step][0]]  # noqa: RUF005
            + (tl.minimum(first, second, KEEP_NAN),)
            + values[PAIRS[step][0] + 1 : PAIRS[step][1]]
            + (tl.maximum(first, second, KEEP_NAN),)
            + values[PAIRS[step][1] + 1 :]
        )
    return values


@triton.jit
def _unit_for(length: tl.tensor) -> tl.tensor:
    """The power of two at or below a length, kept where both it and its reciprocal are normal."""
    exponent = length.to(tl.int32, bitcast=True) & 0x7F800000
    return tl.minimum(tl.maximum(exponent, 1 << 23), 253 << 23).to(tl.float32, bitcast=True)


@triton.jit
def _reciprocal(unit: tl.tensor) -> tl.tensor:
    """Of a power of two: its exponent, which is stored with a bias of 127, changes sign."""
    return ((254 << 23) - unit.to(tl.int32, bitcast=True)).to(tl.float32, bitcast=True)


@triton.jit
def _in_unit(bulk: Bulk, unit: tl.tensor) -> Bulk:
    ratio = bulk.unit * _reciprocal(unit)
    s2, s3 = bulk.s2 * ratio * ratio, bulk.s3 * ratio * ratio * ratio
    return Bulk(bulk.pivot, unit, bulk.s1 * ratio, s2, s3)


@triton.jit
def _moved(bulk: Bulk, count: tl.tensor, shift: tl.tensor, pivot: tl.tensor) -> Bulk:
    """The sums of the same `count` values, about a point that lies `shift` farther on."""
    s1 = bulk.s1 - count * shift
    s2 = bulk.s2 - shift * (bulk.s1 + s1)
    s3 = bulk.s3 - shift * (3 * s2 + shift * (2 * s1 + bulk.s1))
    return Bulk(pivot, bulk.unit, s1, s2, s3)


# The summary.


@triton.jit
def _read(
    row: tl.tensor, columns: tl.tensor, is_there: tl.tensor, stride: tl.tensor, COUNT: tl.constexpr
) -> tl.tuple:
    """The next rows as a tuple, and a pointer to the one after them."""
    values = ()
    for _ in tl.static_range(COUNT):
        values += (tl.load(row + columns, is_there).to(tl.float32),)
        row += stride
    return values, row


@triton.jit
def _with_values(bulk: Bulk, values: tl.tuple) -> Bulk:
    halves, farthest = (), bulk.unit
    for i in tl.static_range(len(values)):
        halves += (values[i] * 0.5 - bulk.pivot * 0.5,)
        farthest = tl.maximum(farthest, tl.abs(halves[i]), KEEP_NAN)
    pivot, unit, s1, s2, s3 = _in_unit(bulk, _unit_for(farthest))
    per_unit = _reciprocal(unit)
    for i in tl.static_range(len(values)):
        d = halves[i] * per_unit
        s1, s2, s3 = s1 + d, s2 + d * d, s3 + d * d * d
    return Bulk(pivot, unit, s1, s2, s3)


@triton.jit
def _recentered(bulk: Bulk, count: tl.tensor) -> Bulk:
    """Moves the pivot to the mean so far. About a point far from it, the sums would lose digits."""
    half_way = bulk.s1 * (1 / count) * bulk.unit
    pivot = bulk.pivot + half_way + half_way
    # The new pivot is rounded, so the sums move by the distance that it really went.
    return _moved(bulk, count, (pivot * 0.5 - bulk.pivot * 0.5) * _reciprocal(bulk.unit), pivot)


@triton.jit
def _add_plainly(plain: tl.tensor, values: tl.tuple) -> tl.tensor:
    """The values are made so small that finite ones cannot overflow against an infinity."""
    for i in tl.static_range(len(values)):
        plain += values[i] * 2.0**-11
    return plain


@triton.jit
def _ties(values: tl.tuple, value: tl.tensor) -> tl.tensor:
    count = tl.full(value.shape, 0, tl.float32)
    for i in tl.static_range(len(values)):
        count += tl.where(values[i] == value, 1.0, 0.0)
    return count


@triton.jit
def _summarize(
    row: tl.tensor,
    columns: tl.tensor,
    is_there: tl.tensor,
    stride: tl.tensor,
    n: tl.tensor,
    K: tl.constexpr,
    HEAD: tl.constexpr,
    BAND: tl.constexpr,
    COUNTS_TIES: tl.constexpr,
) -> Summary:
    """Of n rows: a HEAD of more than 2·K, and then whole bands."""
    head, row = _read(row, columns, is_there, stride, HEAD)
    zero = tl.full(columns.shape, 0, tl.float32)
    plain, low_ties, high_ties = _add_plainly(zero, head), zero, zero
    if K > 0:
        head = _in_order(head, _sorting_network(HEAD))
    lows, middle, highs = head[:K], head[K : HEAD - K], head[HEAD - K :]
    # The head's median has K values on each side, so no outlier can be the pivot.
    bulk = _with_values(Bulk(head[HEAD // 2], _unit_for(zero), zero, zero, zero), middle)
    if COUNTS_TIES and K > 0:
        low_ties, high_ties = _ties(middle, lows[K - 1]), _ties(middle, highs[0])

    done = tl.full((), HEAD, tl.int32)
    while done < n:
        bulk = _recentered(bulk, (done - 2 * K).to(tl.float32))
        band, row = _read(row, columns, is_there, stride, BAND)
        plain = _add_plainly(plain, band)
        if K > 0:
            last_low, first_high = lows[K - 1], highs[0]
            both = _in_order(lows + band + highs, _band_network(K, BAND))
            lows, band, highs = both[:K], both[K : K + BAND], both[K + BAND :]
            if COUNTS_TIES:
                # An innermost extreme that has moved outward has left all its old ties behind.
                low_ties = tl.where(lows[K - 1] == last_low, low_ties, 0.0)
                high_ties = tl.where(highs[0] == first_high, high_ties, 0.0)
                low_ties += _ties(band, lows[K - 1])
                high_ties += _ties(band, highs[0])
        bulk = _with_values(bulk, band)
        done += BAND
    return Summary(lows, highs, bulk, plain, low_ties, high_ties)


# The fit.


@triton.jit
def _fit(summary: Summary, n: tl.tensor, spare: tl.tensor, K: tl.constexpr) -> Fit:
    """`n` is a float, and `spare` is z − k."""
    bulk, extremes = summary.bulk, summary.lows + summary.highs
    infinities, halves = tl.full(bulk.s1.shape, 0, tl.float32), ()
    for i in tl.static_range(2 * K):
        infinities += tl.where(tl.abs(extremes[i]) == INFINITY, 1.0, 0.0)
        halves += (extremes[i] * 0.5 - bulk.pivot * 0.5,)
    is_defeated = ~(tl.abs(bulk.s1) < INFINITY) | (infinities > K)

    # The knee is about as large as the greatest distance but for the K that may be clipped. Of two
    # extremes that are K places apart, exactly one is among those.
    spread = bulk.unit
    for i in tl.static_range(K):
        spread = tl.maximum(spread, tl.minimum(-halves[i], halves[K + i], KEEP_NAN), KEEP_NAN)
    bulk = _in_unit(bulk, _unit_for(spread))
    center = bulk.s1 * (1 / (n - 2 * K))
    bulk = _moved(bulk, n - 2 * K, center, bulk.pivot)

    offset, from_center = center * bulk.unit, ()
    for i in tl.static_range(2 * K):
        from_center += (halves[i] - offset,)

    # τ² is the least, over j, of the sum of all but the j largest squares, divided by z − j. A far
    # extreme's square may overflow, and the minimum then ignores it, as it should.
    squares, farthest, per_unit = bulk.s2, (), _reciprocal(bulk.unit)
    for i in tl.static_range(K):
        below, above = from_center[i] * per_unit, from_center[K + i] * per_unit
        squares += tl.minimum(below * below, above * above, KEEP_NAN)
        farthest += (tl.maximum(below * below, above * above, KEEP_NAN),)
    if K > 1:
        farthest = _in_order(farthest, _sorting_network(K))
    knee_squared = squares * (1 / spare)
    for i in tl.static_range(K):
        squares += farthest[i]
        knee_squared = tl.minimum(knee_squared, squares * (1 / (spare + (i + 1))), KEEP_NAN)
    return Fit(is_defeated, bulk, offset, from_center, knee_squared)


@triton.jit
def _per_knee(fitted: Fit) -> tl.tensor:
    """1/τ, measured as the bulk's distances are. A knee of 0 gives 0."""
    return tl.where(fitted.knee_squared > 0, tl.rsqrt(fitted.knee_squared), 0.0)


@triton.jit
def _in_knees(fitted: Fit, half: tl.tensor, per_knee: tl.tensor) -> tl.tensor:
    """u: a distance over the knee, clipped to ±1. A knee of 0 gives 0, even for an infinity."""
    u = half * _reciprocal(fitted.bulk.unit) * per_knee
    return tl.where(per_knee > 0, tl.minimum(tl.maximum(u, -1.0, KEEP_NAN), 1.0, KEEP_NAN), 0.0)


@triton.jit
def _is_beyond(fitted: Fit, half: tl.tensor) -> tl.tensor:
    d = half * _reciprocal(fitted.bulk.unit)
    return d * d > fitted.knee_squared * JUST_BEYOND


@triton.jit
def _reach(fitted: Fit, n: tl.tensor, K: tl.constexpr) -> Reach:
    """The greatest of three lengths, which csrc/math/gentle.h explains."""
    bulk, knee = fitted.bulk, tl.sqrt(fitted.knee_squared)
    reach, gap, squared_gaps = REACH_IN_KNEES * knee, knee, knee
    is_low_nearer, is_by_witnesses = knee < 0, knee < 0  # false, unless there are extremes
    if K > 0:
        is_low_nearer = -fitted.halves[K - 1] <= fitted.halves[K]
        nearer = tl.where(is_low_nearer, fitted.halves[K - 1], fitted.halves[K])
        gap = -nearer * _reciprocal(bulk.unit)
        gaps = (n - 2 * K) * gap
        squared_gaps = bulk.s2 + gaps * gap
        per_witness = squared_gaps / (gaps * gaps)
        wider = (REACH_OF_A_LONE_VALUE / K) * tl.sqrt(squared_gaps) * per_witness * per_witness
        # There is at least one witness, unless the gaps are lost to rounding beside the knee.
        is_by_witnesses = (squared_gaps > LEAST_SQUARED_GAPS) & (per_witness < 2) & (wider > reach)
        reach = tl.where(is_by_witnesses, wider, reach)

    center = bulk.pivot + fitted.offset + fitted.offset
    size, half = tl.abs(center) * 0.5, reach * bulk.unit
    is_flat = knee * bulk.unit <= GRAIN * tl.sqrt(n) * size
    is_by_center = is_flat & (REACH_IN_CENTERS * size > half)
    per_center = tl.where(center > 0, REACH_IN_CENTERS, -REACH_IN_CENTERS)
    # A reach that overflows must still leave an infinity beyond it. Among zeros, nothing is.
    half = tl.minimum(tl.where(is_by_center, REACH_IN_CENTERS * size, half), LARGEST, KEEP_NAN)
    half = tl.where((knee == 0) & (center == 0), INFINITY, half)
    return Reach(
        half,
        tl.where(is_by_center, per_center, 0.0),
        is_by_witnesses & ~is_by_center,
        is_low_nearer,
        gap,
        squared_gaps,
    )


@triton.jit
def _fading(half: tl.tensor, reach: Reach) -> tl.tuple:
    """Whether a distance d is beyond the reach R, and R/d if it is, or else 0."""
    is_far = tl.abs(half) > reach.half
    return is_far, tl.where(is_far, reach.half / half, 0.0)


# The kernels. Each tensor has the axes (stack, row, column), and the rows are averaged.


@triton.jit
def _own_block(width: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's stack, and its columns. Both are 64 bits wide, as tensors may be huge."""
    program, blocks = tl.program_id(0).to(tl.int64), (width - 1) // BLOCK + 1
    return program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)


@triton.jit(do_not_specialize=["n"])
def mean_kernel(
    x: tl.tensor,
    means: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    x_strides: tl.tuple,
    spare: tl.tensor,
    K: tl.constexpr,
    HEAD: tl.constexpr,
    BAND: tl.constexpr,
    GENTLE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    stack, columns = _own_block(width, BLOCK)
    is_there = columns < width
    first_row, places = x + stack * x_strides[0], columns * x_strides[2]
    summary = _summarize(first_row, places, is_there, x_strides[1], n, K, HEAD, BAND, False)
    count = n.to(tl.float32)
    fitted = _fit(summary, count, spare, K)

    # The bulk's distances from the center sum to 0. The extremes count one by one.
    if GENTLE:
        reach, offset = _reach(fitted, count, K), fitted.offset
        for i in tl.static_range(2 * K):
            is_far, ratio = _fading(fitted.halves[i], reach)
            offset += tl.where(is_far, reach.half * ratio, fitted.halves[i]) * (1 / count)
    else:
        # Within the knee, s·ψ(d/s) is τ·(u − u³/3).
        per_knee = _per_knee(fitted)
        total = fitted.bulk.s3 * per_knee * per_knee * per_knee * (-1 / 3)
        for i in tl.static_range(2 * K):
            u = _in_knees(fitted, fitted.halves[i], per_knee)
            total += u - u * u * u * (1 / 3)
        knee = fitted.knee_squared * per_knee
        offset = fitted.offset + total * (1 / count) * knee * fitted.bulk.unit
    # Each half is added singly, since their sum may overflow where the value does not.
    value = tl.where(fitted.is_defeated, summary.plain, fitted.bulk.pivot + offset + offset)
    tl.store(means + stack * width + columns, value.to(means.dtype.element_ty), is_there)


@triton.jit(do_not_specialize=["n"])
def slopes_kernel(
    x: tl.tensor,
    gradient: tl.tensor,
    slopes: tl.tensor,
    n: tl.tensor,
    width: tl.tensor,
    x_strides: tl.tuple,
    slope_strides: tl.tuple,
    spare: tl.tensor,
    K: tl.constexpr,
    HEAD: tl.constexpr,
    BAND: tl.constexpr,
    GENTLE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The derivatives of csrc/passes/slopes.c, times the `gradient` of each column's mean.

    It forms the summary again, so that the forward pass need keep nothing but its input.
    """
    stack, columns = _own_block(width, BLOCK)
    is_there = columns < width
    row, places = x + stack * x_strides[0], columns * x_strides[2]
    summary = _summarize(row, places, is_there, x_strides[1], n, K, HEAD, BAND, True)
    count = n.to(tl.float32)
    fitted = _fit(summary, count, spare, K)
    bulk, per_knee, per_unit = fitted.bulk, _per_knee(fitted), _reciprocal(fitted.bulk.unit)
    zero = tl.full(columns.shape, 0, tl.float32)

    # A value within the knee moves it by u/(z − m), where m values lie beyond.
    beyond, inside = zero, zero
    for i in tl.static_range(2 * K):
        is_beyond = _is_beyond(fitted, fitted.halves[i])
        beyond += tl.where(is_beyond, 1.0, 0.0)
        inside += tl.where(is_beyond, 0.0, _in_knees(fitted, fitted.halves[i], per_knee))
    knee_per_u = 1 / (tl.maximum(K - beyond, 0.0, KEEP_NAN) + spare)

    # What the estimate gains from the knee, from the bulk's gaps, and from the center.
    per_gap, per_squared_gap = zero, zero
    if GENTLE:
        reach, per_reach, of_center = _reach(fitted, count, K), zero, zero
        for i in tl.static_range(2 * K):
            is_far, ratio = _fading(fitted.halves[i], reach)
            per_reach += ratio * (2 / count)
            of_center += tl.where(is_far, 1 + ratio * ratio, 0.0) * (1 / count)
        is_by_knee = ~reach.is_by_witnesses & (reach.per_center == 0)
        per_u = tl.where(is_by_knee, REACH_IN_KNEES * per_reach * knee_per_u, 0.0)
        of_center += per_reach * reach.per_center
        # With gaps that sum to S, and whose squares sum to Q, this reach is a multiple of Q^2.5/S⁴.
        per_log = per_reach * (reach.half * per_unit)
        per_gap = tl.where(reach.is_by_witnesses, -4 * per_log / ((count - 2 * K) * reach.gap), 0.0)
        per_squared_gap = tl.where(reach.is_by_witnesses, 2.5 * per_log / reach.squared_gaps, 0.0)
    else:
        cubes = bulk.s3 * per_knee * per_knee * per_knee
        for i in tl.static_range(2 * K):
            u = _in_knees(fitted, fitted.halves[i], per_knee)
            cubes += u * u * u
        per_u = cubes * (2 / 3) * (1 / count) * knee_per_u
        of_center = tl.where(per_knee > 0, (K + spare) * (1 / count), 1.0)
    of_bulk = (of_center - per_u * inside) * (1 / (count - 2 * K))

    # Values that tie with an innermost extreme share its part, and the parts of the bulk's ties.
    if K > 0:
        last_low, first_high = summary.lows[K - 1], summary.highs[0]
        per_low_tie = 1 / (summary.low_ties + _ties(summary.lows + summary.highs, last_low))
        per_high_tie = 1 / (summary.high_ties + _ties(summary.lows + summary.highs, first_high))
        if GENTLE:
            nearer = tl.where(reach.is_low_nearer, last_low, first_high)
            # Moving the nearer extreme is moving the whole bulk the other way.
            of_nearer = -(count - 2 * K) * (per_gap + 2 * per_squared_gap * reach.gap)
            of_nearer *= tl.where(reach.is_low_nearer, per_low_tie, per_high_tie)

    factor = tl.load(gradient + stack * width + columns, is_there).to(tl.float32)
    out, out_places = slopes + stack * slope_strides[0], columns * slope_strides[2]
    done = tl.full((), 0, tl.int32)
    while done < n:
        value = tl.load(row + places, is_there).to(tl.float32)
        half = (value * 0.5 - bulk.pivot * 0.5) - fitted.offset
        u, is_beyond = _in_knees(fitted, half, per_knee), _is_beyond(fitted, half)
        if GENTLE:
            is_far, ratio = _fading(half, reach)
            slope = tl.where(is_far, -ratio * ratio, 1.0) * (1 / count)
        else:
            slope = tl.where(per_knee > 0, 1 - u * u, 0.0) * (1 / count)
        slope += tl.where(is_beyond, 0.0, per_u * u)

        if K > 0:
            share = tl.where((value > last_low) & (value < first_high), 1.0, 0.0)
            share = tl.where(value == first_high, summary.high_ties * per_high_tie, share)
            share = tl.where(value == last_low, summary.low_ties * per_low_tie, share)
            slope += share * of_bulk
            if GENTLE:
                of_gap = per_gap + 2 * per_squared_gap * (half * per_unit + reach.gap)
                slope += tl.where(reach.is_by_witnesses & (share > 0), share * of_gap, 0.0)
                slope += tl.where(reach.is_by_witnesses & (value == nearer), of_nearer, 0.0)
        else:
            slope += of_bulk
        slope = factor * tl.where(fitted.is_defeated, 1 / count, slope)
        tl.store(out + out_places, slope.to(slopes.dtype.element_ty), is_there)
        row += x_strides[1]
        out += slope_strides[1]
        done += 1


# The launch.


def settings(n: int, rule: Rule) -> dict[str, Any]:
    """What a kernel is compiled for. Lengths that differ by whole bands share their code."""
    k = rule.trimmed(n)
    # A band needs 2k rows. Wider ones take more registers, so each thread then has fewer columns.
    band, columns_a_thread = (8, 4) if k <= 4 else (16, 2)
    return {
        "K": k,
        "HEAD": 2 * k + 1 + (n - 2 * k - 1) % band,
        "BAND": band,
        "GENTLE": rule.gentle,
        "BLOCK": 128 * columns_a_thread,
        "num_warps": 2 if torch.version.hip else 4,  # 128 threads
    }


def means_of(x: Tensor, rule: Rule) -> Tensor:
    stacks, n, width = x.shape
    means, chosen = x.new_empty(stacks, width), settings(n, rule)
    grid = (stacks * triton.cdiv(width, chosen["BLOCK"]),)
    with torch.cuda.device_of(x):
        mean_kernel[grid](x, means, n, width, x.stride(), rule.spare(n), **chosen)
    return means


def slopes_of(x: Tensor, gradient: Tensor, rule: Rule) -> Tensor:
    stacks, n, width = x.shape
    slopes, chosen = torch.empty_like(x), settings(n, rule)
    grid = (stacks * triton.cdiv(width, chosen["BLOCK"]),)
    strides = x.stride(), slopes.stride()
    with torch.cuda.device_of(x):
        slopes_kernel[grid](
            x, gradient.contiguous(), slopes, n, width, *strides, rule.spare(n), **chosen
        )
    return slopes
