"""The ways to average the senders. `clip_grad_norm_` follows each of them.

A method is made anew for each training. It takes gradients of shape (runs, senders, coordinates),
and the index at which each tensor starts. Its `named` marks the senders that it has blamed.
"""

import warnings
from functools import partial

import numpy as np

import smoothmean as sm
from smoothmean.gradient._senders import record, rule

BASELINE = "clip_grad_norm_ alone"


class PerCoordinate:
    named = False

    def __init__(self, average):
        self.average = average

    def __call__(self, gradients, starts):
        return self.average(gradients)


def trimmed_mean(gradients, share):
    """NaN sorts last, and so is trimmed. At least one value goes from each side."""
    count = gradients.shape[1]
    cut = np.clip(int(share * count), 1, (count - 1) // 2)
    return np.sort(gradients, axis=1)[:, cut : count - cut].mean(axis=1)


def smooth_mean(gradients):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return sm.mean(gradients, axis=1)


class Combine:
    """The library's own rule, applied to all runs at once."""

    named = False

    def __init__(self, reach):
        self.reach = reach

    def judge(self, sizes):
        typical = rule.typical_size(np, sizes)
        limits = self.reach * rule.yardstick(np, typical, typical.max(axis=1, keepdims=True))
        factors = rule.factors(np, sizes, limits)
        self.named |= factors.min(axis=1) < record.LEFT_OUT
        return factors

    def __call__(self, gradients, starts):
        tensors = np.split(gradients, starts[1:], axis=-1)
        squares = [np.einsum("...i,...i", each, each, dtype=np.float64) for each in tensors]
        factors = self.judge(np.sqrt(np.stack(squares, axis=1)))
        shares = np.moveaxis(factors / factors.sum(axis=-1, keepdims=True), 1, 0)[..., None]
        means = [
            (np.where(share > 0, tensor, 0) * share.astype(np.float32)).sum(axis=1)
            for share, tensor in zip(shares, tensors, strict=True)
        ]
        return np.concatenate(means, axis=-1)


class GuardRanks(Combine):
    record = None

    def judge(self, sizes):
        self.record = self.record or record.Record(np, np.zeros_like(sizes[:, :1]), self.reach)
        factors = self.record.judge("the model", sizes)
        self.record.end_step()
        self.named = (self.record.has_been_wild | self.record.has_stood_out)[:, 0]
        return factors


METHODS = {
    BASELINE: partial(PerCoordinate, partial(np.mean, axis=1)),
    "median": partial(PerCoordinate, partial(trimmed_mean, share=0.5)),
    "trimmed mean": partial(PerCoordinate, partial(trimmed_mean, share=0.125)),
    "sm.mean": partial(PerCoordinate, smooth_mean),
    "guard_ranks": partial(GuardRanks, reach=12),
    "combine": partial(Combine, reach=12),
    "combine, reach=2": partial(Combine, reach=2),
}


def methods_for(task):
    """A federated server meets other clients in each round, and so keeps no record of them."""
    ours = "combine" if task == "federated" else "guard_ranks"
    return [name for name in METHODS if not name.startswith(("combine", "guard")) or ours in name]
