"""How the values of each sample lie about a center: beyond a knee, or between the two."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from smoothmean._util.types import Floats

# The fields of sm_tally in csrc/simd/operands.h, in its order, each with the way in which the
# tallies of a sample's parts give that of the whole.
_MERGES = {
    "size": np.add,
    "below": np.add,
    "above": np.add,
    "s1": np.add,
    "s2": np.add,
    "s3": np.add,
    "greatest_below": np.maximum,
    "least_not_below": np.minimum,
    "greatest_not_above": np.maximum,
    "least_above": np.minimum,
}


class Tally(NamedTuple):
    """`table` has a row for each sample, and a column for each field."""

    table: Floats

    @property
    def size(self) -> Floats:
        return self.table[:, 0]

    @property
    def below(self) -> Floats:
        return self.table[:, 1]

    @property
    def above(self) -> Floats:
        return self.table[:, 2]

    @classmethod
    def of_parts(cls, parts: Sequence[Self]) -> Self:
        """The tally of whole samples, from those of their parts."""
        by_field = np.array([part.table.T for part in parts]).swapaxes(0, 1)
        pairs = zip(_MERGES.values(), by_field, strict=True)
        return cls(np.column_stack([merge.reduce(field) for merge, field in pairs]))
