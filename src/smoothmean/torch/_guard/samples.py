"""One factor for each sample, from layers whose rows may be samples, tokens or positions."""

from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from smoothmean.torch._guard.coverage import Coverage


class _Judged(NamedTuple):
    factors: Tensor  # of one layer's rows
    is_embedding: bool


def sample_factors(coverage: Coverage) -> Tensor:
    """The product of the layers' factors in the last pass. A sample has its tokens' least."""
    judged = _last_pass(coverage)
    if not judged:
        return torch.ones(0)
    samples = _count_of_samples(judged, coverage.batch_sizes)
    product = judged[0].factors.new_ones(samples)
    for factors, is_embedding in judged:
        # A table of positions has rows that belong to all samples, and so to none.
        is_table = is_embedding and len(factors) != samples
        if len(factors) % samples == 0 and not is_table:
            if coverage.settings.batch_dim:  # the tokens were flattened position by position
                least = factors.view(-1, samples).amin(0)
            else:
                least = factors.view(samples, -1).amin(1)
            product = product * least.to(product.device)
    return product


def _last_pass(coverage: Coverage) -> list[_Judged]:
    """An entry for each layer that had rows in it, or several if their count varied."""
    coverage.scan()
    judged = []
    for layer in coverage.layers.values():
        if layer.judge.pass_id != coverage.pass_id:
            continue
        for n, factors in layer.judge.last_factors().items():
            # A packing starts with the count of sequences at each step, so they add up to its rows.
            if layer.packing is not None and n == layer.packing[0].sum():
                packed = PackedSequence(factors, *layer.packing)
                factors = pad_packed_sequence(packed, padding_value=1)[0].amin(0)
            if n > 0:
                judged.append(_Judged(factors, isinstance(layer.reference(), nn.Embedding)))
    return judged


def _count_of_samples(judged: list[_Judged], suggested: tuple[int, ...]) -> int:
    """No layer says whether its rows are samples or tokens, so the best evidence is tried first."""
    counts = Counter(len(each.factors) for each in judged)
    # A size that the model's input suggests, if some layer has that many rows.
    for size in suggested:
        if size in counts:
            return size
    # Or if some layer has a multiple of it, as with flattened tokens.
    for size in suggested:
        if size > 0 and any(n % size == 0 for n in counts):
            return size
    # Otherwise the usual count is of samples, or of tokens if another layer's count divides it.
    usual, _ = counts.most_common(1)[0]
    others = [len(each.factors) for each in judged if not each.is_embedding]
    return min((n for n in others if n > 1 and usual % n == 0), default=usual)
