"""What the same senders have done in earlier steps, and how that changes their limits.

One step cannot tell a faulty rank from one that drew a rare row, so no one reach serves. Over many
steps the two differ: sound ranks take turns to be large, and a faulty one is large out of turn.

- A size that most senders have lately reached is *familiar*, and widens the limit of all.
- A sender that stands out far more often than the others is *held* to a narrow limit.

Like `rule.py`, this runs on NumPy or PyTorch and reads no value in Python. Whatever has one number
for each sender is kept as a table of one row. The constants were chosen on the tuning tasks of
`bench.learning.senders`.
"""

import math
from collections.abc import Hashable
from typing import Any

from smoothmean.gradient._senders import rule
from smoothmean.gradient._senders.rule import Array

# A factor below this counts as leaving the sender out.
LEFT_OUT = 0.01
# A held sender fades sooner, so it takes this factor to show a size as wild: 30 times the median.
_LEFT_OUT_IF_HELD = 1e-6

# The limit is at least this share of reach times the familiar size: three times it, by default.
# With a third as much, a classifier began to forget a class that was in one row of 500.
_SHARE_OF_FAMILIAR = 1 / 4
# A sender's peak size halves in 355 steps, so a class must reach most ranks about that often.
_PEAK_KEPT_PER_STEP = 1 - 1 / 512
# An unfamiliar size this many times beyond the reach is a fault, on however many ranks it recurs.
_FARTHEST_REMEMBERED = 8

# A sender stands out when its whole gradient is over twice the median. Beyond 12 times, it counts
# no more, so that one huge sender cannot hide another.
_STANDS_OUT, _STANDS_OUT_FULLY = 2, 12
# Evidence is a logarithm of odds. Among senders that are alike, some one of them reaches odds of
# k times their number at most about once in k steps in which any stands out, whatever the tails.
# Holding a sound sender costs little, but naming one sends someone to look for a fault.
_ODDS_TO_HOLD, _ODDS_TO_NAME = 20, 100_000
# A mended sender is released within 1,000 steps, and a fault in 1% of steps can still add up.
_EVIDENCE_LOST_PER_STEP = 0.01
# A held sender gets the first reach. While it stands out in most steps, it gets the second.
_REACH_IF_HELD, _REACH_IF_ALWAYS_OUT = 3, 1
_RECENT_STEPS = 8


class Record:
    """`zeros` is a row with a 0 for each sender. Call `judge` for each part of a step's tensors,
    and then `end_step`."""

    def __init__(self, xp: Any, zeros: Array, reach: float) -> None:
        self._xp, self._zeros, self._reach = xp, zeros, reach
        self._to_hold = math.log(_ODDS_TO_HOLD * zeros.shape[-1])
        self._to_name = math.log(_ODDS_TO_NAME * zeros.shape[-1])

        self._peaks: dict[Hashable, Array] = {}  # for each part, a table like that of its sizes
        self._evidence = zeros
        self._share_out = zeros  # of the recent steps, in which each sender stood out
        self._whole_sizes = zeros  # summed over the tensors of this step
        # The greatest typical size of any tensor, in this step so far and in the one before.
        self._largest = self._largest_before = zeros[..., :1]

        # The two reasons to name a sender: it has been huge or not finite, or it has stood out so
        # often that chance is all but ruled out.
        self.has_been_wild = self.has_stood_out = zeros != 0

    @property
    def is_held(self) -> Array:
        return self._evidence > self._to_hold

    def judge(self, part: Hashable, sizes: Array, has_loss_scaler: bool = False) -> Array:
        """The factors. In every step, the same `part` names the same tensors."""
        xp, typical = self._xp, rule.typical_size(self._xp, sizes)
        self._largest = xp.maximum(self._largest, xp.amax(typical, axis=-2, keepdims=True))
        yardstick = rule.yardstick(xp, typical, xp.maximum(self._largest, self._largest_before))

        # The median of the peaks is one that a minority of faulty senders cannot raise.
        peaks = self._peaks[part] if part in self._peaks else xp.zeros_like(sizes)
        familiar = rule.typical_size(xp, peaks)
        wide = self._reach * xp.maximum(yardstick, _SHARE_OF_FAMILIAR * familiar)
        narrow = xp.where(
            self._share_out > 0.5,
            _REACH_IF_ALWAYS_OUT * yardstick,
            min(_REACH_IF_HELD, self._reach) * yardstick,
        )
        limits = xp.where(self.is_held, narrow, wide)

        # A peak stops at the limit, so a new size must recur on most senders before it is let in.
        farthest = xp.maximum(limits, _FARTHEST_REMEMBERED * self._reach * yardstick)
        reached = xp.where(sizes < farthest, xp.minimum(sizes, limits), 0)
        self._peaks[part] = xp.maximum(_PEAK_KEPT_PER_STEP * peaks, reached)
        self._whole_sizes = self._whole_sizes + sizes.sum(axis=-2, keepdims=True)

        factors = rule.factors(xp, sizes, limits)
        if has_loss_scaler:
            # A scaler raises its scale until some rank overflows. If it never saw that, it would go
            # on until half of them did. Only a rank that fails out of turn is still left out.
            factors = xp.where(xp.isfinite(sizes) | self.is_held, factors, 1)
        is_wild = factors < xp.where(self.is_held, _LEFT_OUT_IF_HELD, LEFT_OUT)
        self.has_been_wild = self.has_been_wild | is_wild.any(axis=-2, keepdims=True)
        return factors

    def end_step(self) -> None:
        xp, sizes = self._xp, self._whole_sizes
        typical = rule.typical_size(xp, sizes)
        ratios = xp.where(xp.isfinite(sizes), sizes / typical, math.inf)
        excess = xp.clip(ratios, _STANDS_OUT, _STANDS_OUT_FULLY) - _STANDS_OUT
        excess = xp.where(typical > 0, excess, 0)
        self._share_out = self._share_out + (xp.sign(excess) - self._share_out) / _RECENT_STEPS

        # If the senders are alike, each one's excess over the mean excess is 1 on average. So it is
        # a fair bet, and staking half of the odds on it in each step pays only against a sender
        # that is unlike the others. Those that sent nothing take no part.
        takes_part = sizes != 0
        mean = excess.sum(axis=-1, keepdims=True) / takes_part.sum(axis=-1, keepdims=True)
        payoff = xp.where(takes_part & (mean > 0), excess / mean, 1)
        evidence = self._evidence + xp.log((1 + payoff) / 2) - _EVIDENCE_LOST_PER_STEP
        # The floor keeps a long sound past from hiding a new fault. The ceiling does the reverse.
        self._evidence = xp.clip(evidence, 0, self._to_name + 1)
        self.has_stood_out = self.has_stood_out | (self._evidence > self._to_name)

        self._whole_sizes = self._zeros
        self._largest_before, self._largest = self._largest, self._zeros[..., :1]
