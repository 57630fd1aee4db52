"""Finds the number that fills more than half of a column, as 0 does in revenue, without sorting.

This is Boyer and Moore's vote. Unequal values cancel in pairs, so a number that has the majority is
the one left standing. If there is none the winner means nothing, so its copies must be counted.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

from smoothmean._engine.array_slices import Operands
from smoothmean._engine.dtypes import as_floats

# A block takes a round for each halving, so short blocks would cost many calls of NumPy.
_VALUES_AT_A_TIME = 1 << 17


class Vote(NamedTuple):
    n: int  # how many values have voted
    winner: float
    lead: int  # how many copies of the winner are not cancelled


def vote_on(column: Operands, nan_policy: str) -> Vote:
    flat = column.map(lambda array: array.reshape(-1))
    n, survivors = 0, []
    for start in range(0, len(flat.values), _VALUES_AT_A_TIME):
        block = flat.map(itemgetter(slice(start, start + _VALUES_AT_A_TIME)))
        present = block.present(nan_policy)
        values = as_floats(block.values if present is None else block.values[present])
        n += len(values)

        # Each round pairs the first half with the second. An unequal pair cancels, and of an equal
        # pair one value goes on, to stand for both. A value with no partner is set aside.
        copies = 1
        while len(values):
            half = len(values) // 2
            if len(values) % 2:
                survivors.append(Vote(n=0, winner=float(values[-1]), lead=copies))
            first, second = values[:half], values[half : 2 * half]
            values = first[first == second]
            copies *= 2
    return merge_votes(survivors)._replace(n=n)


def merge_votes(votes: Sequence[Vote]) -> Vote:
    winner, lead = 0.0, 0
    for vote in votes:
        lead += vote.lead if vote.winner == winner else -vote.lead
        if lead < 0:
            winner, lead = vote.winner, -lead
    return Vote(sum(vote.n for vote in votes), winner, lead)
