"""Speed and memory, each measured beside a rival on the same input.

The cases answer two questions. `python -m bench.speed` reports whether each target of targets.py is
met, and `python -m bench.speed.slips` fails if a case has become slower since an earlier commit.
"""

# An argument for pytest, which then runs this folder unless the user names files.
ALL_CASES = "--override-ini=testpaths=bench/speed"
