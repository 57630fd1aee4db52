"""Speed and memory, each measured beside a rival on the same input.

The cases answer two questions. `python -m bench.speed` reports whether each target of targets.py is
met, and `python -m bench.speed.slips` fails if a case has become slower since an earlier commit.
"""

from pathlib import Path


def with_default_path(arguments):
    """pytest's arguments, which select this folder unless they name a file of cases."""
    names_a_file = any(".py" in argument for argument in arguments)
    return list(arguments) if names_a_file else [str(Path(__file__).parent), *arguments]
