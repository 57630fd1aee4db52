"""What the user sees: the result, the layout of its text, and the progress of a long run."""

import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import TracebackType
from typing import Any, Self, TypeVar

Step = TypeVar("Step")

# A shorter run stays silent. After that the line is renewed twice in this time.
QUIET_SECONDS = 2.0


class Table:
    """`rows` is a list of dicts, for programs. The printed form is for people."""

    def __init__(self, rows: list[dict[str, Any]], text: str) -> None:
        self.rows, self._text = rows, text

    def __repr__(self) -> str:
        return self._text


def aligned(lines: Sequence[Sequence[str]], labels: int) -> str:
    """Cells in columns. The first `labels` of them are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = ["<" if column < labels else ">" for column in range(len(widths))]
    return "\n".join(
        "  ".join(map("{:{}{}}".format, line, sides, widths)).rstrip() for line in lines
    )


def number(value: float, digits: int = 3) -> str:
    """Rounded to that many digits, with an exponent only if it is very large or very small."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10**digits <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"


def error_cells(row: Mapping[str, Any]) -> dict[str, str]:
    """The errors of one estimator with their uncertainties, by the titles of their columns."""
    low, high = number(row["q99_low"]), number(row["q99_high"])
    return {
        "bias": f"{number(row['bias'])} ± {number(row['bias_se'], 2)}",
        "RMSE": f"{number(row['rmse'])} ± {number(row['rmse_se'], 2)}",
        "99% error": f"{number(row['q99'])} [{low} to {high}]",
    }


class Progress:
    """A line on stderr that is rewritten in place, and wiped when the run ends or fails."""

    def __init__(self, title: str, steps: int) -> None:
        self._title, self._steps, self._done, self._width = title, steps, 0, 0
        self._start = time.monotonic()
        self._due = self._start + QUIET_SECONDS

    def counting(self, steps: Iterable[Step]) -> Iterator[Step]:
        """Passes the steps on, and counts each when its turn is over."""
        for step in steps:
            yield step
            self._done += 1
            if (now := time.monotonic()) >= self._due:
                self._due = now + QUIET_SECONDS / 2
                share = self._done / self._steps
                left = (now - self._start) * (1 / share - 1)
                self._write(f"{self._title}: {share:.0%} done, about {left:.0f} s left")

    def _write(self, line: str) -> None:
        if sys.stderr is not None:  # a Windows program with no console has none
            # Spaces cover the rest of the last line.
            print(f"\r{line:<{self._width}}", end="" if line else "\r", file=sys.stderr, flush=True)
        self._width = len(line)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._width:
            self._write("")
