"""Means across senders: the ranks of a training run, or the clients of a federated round.

`rule.py` gives each sender a factor, from the sizes of the senders' tensors. `combine.py` applies
those factors to updates in memory, and `smoothmean.torch.guard_ranks` to gradients on their way
between ranks. Ranks are the same in every step, so `record.py` also judges them by their past.
"""
