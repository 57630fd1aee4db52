from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from smoothmean._core.exact import Law
from smoothmean._util.types import Floats, PerSlice

FEW_EXTREMES: int
KERNEL_SIZES: dict[str, int]

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...
def summary_size(per_side: int) -> int: ...
def as_doubles(values: NDArray[Any]) -> Floats: ...
def quick_add(summary: Floats, per_side: int, batch: object) -> bool: ...
def find_root(
    tally_at: Callable[[Floats], Floats], count: int, start: PerSlice, scale: PerSlice
) -> Floats: ...
def slopes_of(
    rows: Floats, factors: Floats, log_delta: float, outliers: float, rule: _Rule, workers: int
) -> Floats | None: ...
def count_by_group(labels: NDArray[np.int64], groups: int) -> NDArray[np.int64]: ...
def list_by_group(labels: NDArray[np.int64], groups: int) -> NDArray[np.int64]: ...

HEAVY_SHARE: float
HEAVY_MULTIPLE: float
# The fields of _engine.options.Rule, which lies in a higher layer.
_Rule: TypeAlias = tuple[bool, bool | Floats, bool, bool]

class Request:
    def __init__(
        self,
        fields: Iterable[str],
        size: int,
        per_side: int,
        log_delta: float,
        outliers: PerSlice,
        center: PerSlice | None,
        out: Floats | None = None,
        step: Step | None = None,
        rule: _Rule | None = None,
    ) -> None: ...
    @property
    def erased(self) -> bool: ...
    @property
    def results(self) -> dict[str, Floats]: ...
    def combine(self, parts: Sequence[tuple[Floats, int]]) -> dict[str, Floats]: ...

class Curve:
    def __init__(
        self,
        law: Law | None = None,
        additive: bool = False,
        shift: float = 0,
        spread: float = 0,
        polynomials: str = "none",
    ) -> None: ...

class QuickMean:
    def __init__(
        self,
        one_sample: Any,
        threads_for: Callable[[int, int | None], int],
        report_erasure: Callable[[], None],
    ) -> None: ...
    @property
    def fits_from_summary(self) -> bool: ...
    @property
    def one_sample(self) -> Any: ...
    def fit_details(self, array: NDArray[Any]) -> dict[str, Any]: ...
    def mean(
        self,
        array: NDArray[Any],
        axis: object,
        dtype: object,
        out: object,
        keepdims: object,
        where: object,
    ) -> Any: ...

class QuickEntry:
    def __init__(
        self,
        route_for: Callable[..., QuickMean],
        immutable: Iterable[type],
        mean_of_container: Callable[..., Any],
    ) -> None: ...
    def mean(
        self,
        a: object,
        axis: object,
        dtype: object,
        out: object,
        keepdims: object,
        where: object,
        options: tuple[Any, ...],
    ) -> Any: ...

class Slices:
    workers: int
    def __init__(
        self,
        values: NDArray[Any],
        kept: int,
        *,
        where: NDArray[np.bool_] | None = None,
        hidden: NDArray[np.bool_] | None = None,
        factors: NDArray[Any] | None = None,
        read: Callable[[int, int], Floats] | None = None,
        omit_nan: bool = False,
        ordered: bool = False,
        start: PerSlice | None = None,
        stop: PerSlice | None = None,
        zeros: PerSlice | None = None,
    ) -> None: ...
    def as_terms(
        self, center: Floats, scale: Floats, value_scale: Floats, reach: Floats | None = None
    ) -> None: ...
    def within(self, start: PerSlice, stop: PerSlice) -> Slices: ...
    @property
    def size(self) -> int: ...
    @property
    def length(self) -> int: ...
    @property
    def typical_length(self) -> int: ...
    def summarize(self, request: Request) -> dict[str, Floats]: ...
    def summarize_groups(
        self, request: Request, labels: NDArray[np.int64], groups: int, omit_nan: bool
    ) -> dict[str, Floats]: ...
    def smooth(
        self,
        curve: Curve,
        center: PerSlice,
        width: PerSlice,
        *,
        factor: float = 1,
        squared: bool = False,
        gain: float = 1,
        noise_size: PerSlice | None = None,
        may_be_rough: bool = False,
        out: Floats | None = None,
    ) -> Floats: ...
    def count(self) -> Floats: ...
    def locate(self, counts: PerSlice) -> Floats: ...
    def tally(self, center: PerSlice, scale: PerSlice) -> Floats: ...

class Step:
    def __init__(self, budget: float, own_budget: float, decay: float, carried: Floats) -> None: ...
    @property
    def after(self) -> Floats: ...

class Products:
    workers: int
    def __init__(
        self,
        values: Floats,
        edges: NDArray[Any],
        rows: NDArray[Any],
        factors: Floats,
        largest: float,
        count: int,
    ) -> None: ...
    def fit(self, budget: float, about_zero: bool, out: Floats, gentle: bool = False) -> None: ...
    def step(self, step: Step, out: Floats) -> None: ...

def roll(
    slices: Slices,
    window: int,
    min_count: int,
    log_delta: float,
    outliers: float,
    rule: _Rule,
    out: Floats,
) -> bool: ...
def quick_average(
    a: NDArray[Any],
    weights: NDArray[Any],
    log_delta: float,
    outliers: float,
    gentle: bool,
    report_heavy_row: Callable[[], None],
) -> float | None: ...
