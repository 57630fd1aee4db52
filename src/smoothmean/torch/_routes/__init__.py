"""The three ways in which `smoothmean.torch.mean` can run: `core`, `kernel` and `portable`.

Each has a function `mean(x, axes, rule)`, which drops the axes. The first two also have `takes`,
which says whether they can, and the portable form takes everything.
"""
