"""`guard_ranks`: the ranks share the sizes of their gradients, each scales its own, and then they
reduce as usual.

`guard.py` has the public call. `ddp.py` and `fsdp.py` attach it, and hand each part of a gradient
to the `Referee`. `log.py` keeps count and warns. The rule itself is in `gradient/_senders`.
"""
