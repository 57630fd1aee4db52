"""Which rows to clip, and by how much. Sizes go in and factors come out, on the sizes' device.

docs/reference/pytorch.md states the rule. No value is ever read, so Python branches only on
shapes and counts, and a GPU never has to be waited for.
"""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from smoothmean.torch import _private

# A size is believed once this many times L rows have reached it. The knee has the same budget.
# The paper's 1/2 gains little under skewed noise, and 6 or more slows the learning of rare effects.
WITNESSES = 4
# A young memory has a smaller budget, of this share of its rows but at least L/2. Beyond the first
# 50L rows, a light tail then has a limit of ten times its root mean square, which it never reaches.
LARGEST_BUDGET = 1 / 100
# The long view holds this many passes, enough for a loss that is taken every few hundred steps.
LONG_VIEW = 1000
# The knee of the inputs' lengths has this share of the rows as its budget, which puts it at about
# three times the usual length.
LARGE_INPUTS = 1 / 8
# Rows that another layer has judged meet this many times the limit. With 1 or 2, the small losses
# in each layer add up in a deep network.
LENIENCE = 4
# A row beyond this many times the limit has lost most of what it says, so the rest of it fades too.
# That halves the error with wild inputs. Fading sooner would slow the learning of rare effects.
FAR = 8
# Finding the limit costs as much as several passes, so it is done once in this many.
REFRESH = 16
# Until there are more than L rows, they are too few for a knee, and only a gross row is clipped.
# About one sound row in this many is then taken for one.
RARELY = 1000
# Nor is the limit then under this many times a sound row, which is where a light tail's settles.
LEAST_LEEWAY = 10


class Settings(NamedTuple):
    log_delta: float  # L = ln(1/δ)
    outliers: float
    memory: int
    batch_dim: int


class Call(NamedTuple):
    """What one call of a layer brought. Each tensor has a value for each row."""

    pulls: Tensor  # the norms of the output's gradient, times the count of rows
    input_norms: Tensor | None
    clipped_by: Tensor | None  # the factors that the rows had got from layers nearer the loss
    factors: Tensor


class Refresh(NamedTuple):
    """What the long view keeps of the passes between two refreshes."""

    largest: Tensor  # a few sizes from each pass
    passes: int
    rows: int


def knee(values: Tensor, budget: float | Tensor, most: float) -> Tensor:
    """The τ that solves Σ min(v²/τ², 1) = budget, or infinity if too few values are positive.

    With the k largest values clipped, τ² is the sum of the other squares over budget − k. Any
    wrong k gives too large a τ. `most` is a number that the budget does not exceed.
    """
    choices = min(math.ceil(most), len(values))  # of k, which runs down to 0 in the next lines
    sums = values.sort().values.square_().cumsum(0)[-choices:]
    left = budget - torch.arange(choices - 1, -1, -1, device=sums.device, dtype=sums.dtype)
    root = torch.where(left > 0, sums / left, math.inf).amin().sqrt_()
    return torch.where(root > 0, root, math.inf)


def limit_of_a_few(sizes: Tensor) -> Tensor:
    """A multiple of the second largest size, as the largest may be wild, or of the only one.

    Sound sizes may lie near 0 by chance. But m of them are all under 1/C of another only about once
    in Cᵐ times, so C is the m-th root of RARELY. With no positive size, the limit is infinite.
    """
    largest_two = sizes.topk(min(2, len(sizes))).values
    sound = torch.where(largest_two[-1] > 0, largest_two[-1], largest_two[0])
    others = (sizes.sign().sum() - 1).clamp_(min=1)
    leeway = (RARELY ** others.reciprocal()).clamp_(min=LEAST_LEEWAY)
    return torch.where(sound > 0, leeway * sound, math.inf)


class Rule:
    """One layer's memory of its rows' sizes, and the limit that follows from them.

    On small batches the time goes to the count of operations, so a call does as few as it can, and
    leaves the rest to the next refresh.
    """

    def __init__(self, settings: Settings, device: torch.device, dtype: torch.dtype) -> None:
        self.settings, self.device, self.dtype = settings, device, dtype
        self.passes = 0
        self._pass_id: int | None = None
        self._limit: Tensor | None = None  # τ
        self._one = torch.ones((), device=device, dtype=dtype)
        self._new: list[list[Call]] = []  # the passes since the last refresh
        self._recent: list[Tensor] = []  # the sizes of each pass in the memory
        self._recent_norms = torch.zeros(0, device=device, dtype=dtype)  # and their norms
        self._long_view: list[Refresh] = []
        # For the report: the rows up to the last refresh, those clipped, and the shares kept.
        self._rows = 0
        self._clipped = torch.zeros((), device=device, dtype=torch.int64)
        self._kept = torch.zeros((), device=device, dtype=dtype)

    def factors(
        self, pass_id: int, norms: Tensor, input_norms: Tensor | None, clipped_by: Tensor | None
    ) -> Tensor:
        """Each row's factor. A gradient norm of 0 gets a factor of 1, and counts for nothing."""
        if pass_id != self._pass_id:
            # A young memory changes fast, so it is refreshed whenever it has grown by a third.
            if self._new and len(self._new) >= min(REFRESH, self.passes // 4):
                self._limit = self._refresh()
            self._new.append([])
            self._pass_id, self.passes = pass_id, self.passes + 1
        # Under a mean loss, this makes batches of different sizes comparable.
        pulls = norms * norms.shape[0]
        limit = self._limit
        if limit is None:  # in the first pass, a call has only its own rows to be judged by
            alone = Rule(self.settings, self.device, self.dtype)
            alone._new = [[Call(pulls, input_norms, clipped_by, torch.ones_like(pulls))]]
            limit = alone._refresh()
        sizes = pulls if input_norms is None else torch.hypot(input_norms, self._one) * pulls
        # min(1, τ/r, FAR·τ²/r²). fmin turns the NaN of 0/0 or ∞/∞ into 1.
        factors = torch.div(limit, sizes).to(self.dtype).fmin(self._one)
        factors = factors.minimum(factors.square().mul_(FAR))
        self._new[-1].append(Call(pulls, input_norms, clipped_by, factors))
        return factors

    def _new_rows(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The pulls, lengths A, earlier factors and own factors of the rows since the refresh."""
        calls = [call for calls in self._new for call in calls]
        pulls, input_norms, clipped_by, factors = zip(*calls, strict=True)

        def joined(parts: tuple[Tensor | None, ...], absent: float) -> Tensor:
            """The rows of a call that has no such tensor get the value `absent`."""
            if all(part is None for part in parts):
                return self._one.new_full((sum(map(Tensor.numel, pulls)),), absent)
            pairs = zip(parts, pulls, strict=True)
            return torch.cat([torch.full_like(p, absent) if v is None else v for v, p in pairs])

        lengths = torch.hypot(joined(input_norms, 0).to(self.dtype), self._one)
        lengths.nan_to_num_(1, math.inf)
        # From here on all has the rule's own type, so `state` loses nothing by storing it in that.
        all_pulls, earlier = torch.cat(pulls).to(self.dtype), joined(clipped_by, 1).to(self.dtype)
        return all_pulls, lengths, earlier, torch.cat(factors)

    def _by_pass(self, values: Tensor) -> list[Tensor]:
        counts = [sum(call.pulls.shape[0] for call in calls) for calls in self._new]
        return list(values.split_with_sizes(counts))

    def _tally(self, sizes: Tensor, factors: Tensor) -> tuple[int, Tensor, Tensor]:
        """With the new passes: the rows, those clipped, and the sum of each pass's share kept."""
        pairs = torch.stack([sizes * factors, sizes], 1)
        kept, whole = pad_sequence(self._by_pass(pairs)).sum(0).unbind(1)
        shares = (kept / whole).nan_to_num_(1).sum()
        return self._rows + len(sizes), self._clipped + (factors < 1).sum(), self._kept + shares

    def totals(self) -> tuple[int, int, float]:
        """The tally of all passes. This reads values, and leaves the memory as it is."""
        pulls, lengths, _, factors = self._new_rows()
        rows, clipped, kept = self._tally(self._bounded(lengths * pulls), factors)
        return rows, int(clipped), float(kept)

    def _bounded(self, sizes: Tensor) -> Tensor:
        """Low enough for products, and sums of squares, to be finite."""
        # The square is then the largest number to the power 0.8, which leaves room for a long sum.
        return sizes.nan_to_num_(0).clamp_(max=torch.finfo(self.dtype).max ** 0.4)

    def _refresh(self) -> Tensor:
        """Moves the new passes into the memory, and finds the limit."""
        outliers = self.settings.outliers
        pulls, lengths, clipped_by, factors = self._new_rows()
        self._rows, self._clipped, self._kept = self._tally(self._bounded(lengths * pulls), factors)

        n = len(pulls)
        budget = min(max(math.sqrt(n), LARGE_INPUTS * n) + outliers * n, n)
        usual_length = self._bounded(knee(lengths, budget, budget))
        # Large inputs must not raise the limit, so they count as A·min(1, knee/A)². Earlier factors
        # are undone, or each layer would start to believe a size only after the one before it.
        weights = torch.minimum(lengths, usual_length.square() / lengths)
        passes = self._by_pass(self._bounded(weights * pulls / clipped_by))
        is_first_judge = self._new[-1][0].clipped_by is None
        self._new = []

        rows = self._remember(passes)
        return self._size_limit(rows) * (1 if is_first_judge else LENIENCE)

    def _remember(self, passes: list[Tensor]) -> int:
        """Adds these passes' sizes, and forgets old ones. Returns the count of rows in memory."""
        log_delta, memory = self.settings.log_delta, self.settings.memory
        table = pad_sequence(passes, batch_first=True)  # a row for each pass, filled up with zeros

        # However many rows they have, enough passes stay to outvote a few bad ones.
        self._recent += passes
        rows = sum(map(Tensor.numel, self._recent))  # `len` takes ten times as long
        while len(self._recent) - 1 >= max(REFRESH, 2 * log_delta):
            if rows - self._recent[0].numel() < memory:
                break
            rows -= self._recent.pop(0).numel()
        norms = torch.cat([self._recent_norms, torch.linalg.vector_norm(table, dim=1)])
        self._recent_norms = norms[-len(self._recent) :]

        # With so few from each pass, the witnesses come from at least L/2 passes.
        largest = table.topk(min(2 * WITNESSES, table.shape[1])).values.flatten()
        self._long_view.append(Refresh(largest, len(passes), sum(map(Tensor.numel, passes))))
        while sum(each.passes for each in self._long_view[1:]) >= LONG_VIEW:
            del self._long_view[0]
        return rows

    def _size_limit(self, rows: int) -> Tensor:
        """τ, from the memory, which holds this many rows."""
        log_delta, outliers = self.settings.log_delta, self.settings.outliers
        witnesses = WITNESSES * log_delta
        sizes = torch.cat(self._recent)
        if rows <= log_delta:
            return limit_of_a_few(sizes)
        positive = sizes.sign().sum()
        budget = (LARGEST_BUDGET * positive).clamp_(log_delta / 2, witnesses)
        limit = knee(sizes, budget + outliers * rows, witnesses + outliers * rows)
        # Counting a pass as one value keeps the rows of a bad batch from vouching for each other.
        if len(self._recent) > log_delta:
            limit = limit.minimum(knee(self._recent_norms, log_delta / 2, log_delta / 2))
        # What recurs is not clipped. Declared outliers are no witnesses.
        candidates = torch.cat([each.largest for each in self._long_view])
        rank = math.ceil(witnesses + outliers * sum(each.rows for each in self._long_view))
        if rank <= len(candidates):
            limit = limit.maximum(candidates.topk(rank).values[-1])
        return limit

    def state(self) -> dict[str, Any]:
        """All that the rule knows, as tensors, numbers, lists and tuples.

        The pulls of a float32 model are float64 while they wait, which Apple's GPUs cannot load.
        """

        def narrowed(call: Call) -> tuple[Tensor | None, ...]:
            return tuple(None if values is None else values.to(self.dtype) for values in call)

        return {
            "passes": self.passes,
            "limit": self._limit,
            "new": [[narrowed(call) for call in calls] for calls in self._new],
            "recent": list(self._recent),
            "recent_norms": self._recent_norms,
            "long_view": [tuple(each) for each in self._long_view],
            "tally": (self._rows, self._clipped, self._kept),
        }

    @classmethod
    def from_state(cls, settings: Settings, state: dict[str, Any]) -> Self:
        rule = cls(settings, state["recent_norms"].device, state["recent_norms"].dtype)
        rule.passes, rule._limit = state["passes"], state["limit"]
        rule._new = [[Call(*call) for call in calls] for calls in state["new"]]
        rule._recent, rule._recent_norms = list(state["recent"]), state["recent_norms"]
        rule._long_view = [Refresh(*each) for each in state["long_view"]]
        rule._rows, rule._clipped, rule._kept = state["tally"]
        return rule

    def check(self) -> None:
        """Raises if a loaded state is unusable, so that it does not fail in a later pass."""
        trial = self.from_state(self.settings, self.state())
        for limit in (trial._limit, trial._refresh()):
            if limit is not None and (limit.ndim or not (limit.is_meta or limit >= 0)):
                raise ValueError(f"the limit is {limit}")
        if self.passes < len(self._new):
            raise ValueError(f"the count of passes is {self.passes}")

    def moved(self, device: torch.device, dtype: torch.dtype) -> Self:
        """For a model that has moved, or a state that was loaded onto another device."""
        if dtype != self.dtype or self.device.type == "meta":
            return type(self)(self.settings, device, dtype)
        leaves, structure = _private.tree_flatten(self.state())
        moved = [leaf.to(device) if isinstance(leaf, Tensor) else leaf for leaf in leaves]
        return self.from_state(self.settings, _private.tree_unflatten(moved, structure))
