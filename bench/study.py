"""What the simulation studies share: their options, their seeds, and results stored in pieces."""

import argparse
from pathlib import Path

import pandas as pd

from smoothmean.benchmark._sampling import generator as generator

TRIALS, QUICK_TRIALS, FEWEST_TRIALS = 10_000, 1000, 100


def parse_options(study, description, pieces, arguments=None):
    parser = argparse.ArgumentParser(f"python -m bench.{study}", description=description)
    add = parser.add_argument
    add("--quick", action="store_true", help="a small run, stored apart from the full one")
    add("--trials", type=int, help=f"default {TRIALS}, or {QUICK_TRIALS} with --quick")
    add("--seed", type=int, default=2019, help="default %(default)s")
    add("--only", nargs="+", choices=pieces, default=pieces, metavar="DATA", help="of %(choices)s")
    add("--resume", action="store_true", help="reuse the pieces stored with the same settings")
    add("--out", type=Path, help=f"default results/{study}")
    options = parser.parse_args(arguments)
    if options.trials is None:
        options.trials = QUICK_TRIALS if options.quick else TRIALS
    if options.trials < FEWEST_TRIALS:
        parser.error(f"--trials must be at least {FEWEST_TRIALS}, got {options.trials}")
    if options.seed < 0:
        parser.error(f"--seed must be at least 0, got {options.seed}")
    options.only = [piece for piece in pieces if piece in options.only]
    options.out = options.out or Path("results", f"{study}-quick" if options.quick else study)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a directory that can be written: {error}")
    return options


def run(measure, sizes, options, settings=""):
    """The rows of `measure(piece, n, trials, seed)` for all pieces and sizes, as one table.

    Each piece is stored as a CSV file when it is done. The file's first line holds whatever else
    its rows depend on, `settings` included, so that --resume never mixes unlike runs.
    """
    from tqdm import tqdm

    stamp = f"# seed {options.seed}, {options.trials} trials, n in {list(sizes)}; {settings}\n"
    paths = {piece: options.out / f"{piece}.csv" for piece in options.only}
    missing = [
        piece
        for piece, path in paths.items()
        if not (options.resume and path.exists() and path.read_text("utf-8").startswith(stamp))
    ]
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=len(missing) * sum(sizes), bar_format=layout, disable=not missing) as bar:
        for piece in missing:
            bar.set_description(piece)
            rows = []
            for n in sizes:
                measured = measure(piece, n, options.trials, options.seed)
                rows += [{"data": piece, "n": n, **row} for row in measured]
                bar.update(n)
            # An interrupted run must not leave a short file that --resume would take for whole.
            draft = paths[piece].with_suffix(".partial")
            draft.write_text(stamp + pd.DataFrame(rows).to_csv(index=False), "utf-8", newline="")
            draft.replace(paths[piece])
    return pd.concat([pd.read_csv(path, skiprows=1) for path in paths.values()], ignore_index=True)


def markdown(cells):
    """A data frame of strings as a Markdown table that also lines up in a terminal."""
    lines = [[cells.index.name or "", *cells.columns], *cells.itertuples()]
    widths = [max(3, *(len(str(cell)) for cell in column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])

    def show(label, *values):
        padded = (f"{value:>{width}}" for value, width in zip(values, widths[1:], strict=True))
        return f"| {label:<{widths[0]}} | {' | '.join(padded)} |"

    return "\n".join(show(*line) for line in lines)


def side_by_side(table, columns, values, show):
    """A row for each data set and a column for each method, whose cells list every n."""
    cells = table.groupby(["data", columns])[values].agg(lambda each: " / ".join(map(show, each)))
    return cells.unstack().loc[table.data.unique(), table[columns].unique()]
