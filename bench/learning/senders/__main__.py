"""Trains with 4, 8 and 32 simulated senders, one of them faulty, under each way to average them."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from bench.learning.options import parse_options, stored
from bench.learning.senders import training
from bench.learning.senders.faults import FAULTS, SOUND
from bench.learning.senders.methods import BASELINE, METHODS, methods_for
from bench.learning.senders.tasks import TASKS
from bench.study import generator, markdown

# For each number of senders, how many problems are scored. The targets are for 8.
PROBLEMS = {8: 10, 4: 4, 32: 2}
QUICK_PROBLEMS, QUICK_STEPS = {4: 2}, 2
DIVERGED = 100  # no run counts as worse than this, so that a mean can be taken


def score(task, senders, problems, seed, most_steps):
    """A row for each problem, method and fault."""
    rate, names, rows = training.best_rate(task, senders, seed, most_steps), methods_for(task), []
    methods = [METHODS[name] for name in names]
    for index in range(problems):
        rng = generator(seed, task, senders, index)
        problem = TASKS[task](rng, senders)
        errors, named = training.train(problem, methods, FAULTS.values(), rate, rng, most_steps)
        sound_and_plain = errors[names.index(BASELINE), list(FAULTS).index(SOUND)]
        for (row, column), error in np.ndenumerate(errors):
            method, fault = names[row], list(FAULTS)[column]
            faulty, sound = np.split(named[row, column], [int(fault != SOUND)])
            rows.append(
                {"task": task, "senders": senders, "rate": rate, "problem": index}
                | {"method": method, "fault": fault}
                | {"ratio": min(float(error / sound_and_plain), DIVERGED)}
                | {"named": bool(faulty.any()), "sound named": int(sound.sum())}
            )
    return rows


def _geometric_mean(ratios):
    logs = np.log(ratios)
    mean, standard_error = np.exp(logs.mean()), logs.sem()
    return "diverges" if mean > DIVERGED / 2 else f"{mean:.2f} ± {mean * standard_error:.2f}"


def table(runs):
    """A row for each fault. The library's methods also say in how many runs they named whom."""
    cells = runs.groupby(["fault", "method"], sort=False)
    texts = cells["ratio"].agg(_geometric_mean).unstack(sort=False)
    counts = cells[["named", "sound named"]].agg(np.count_nonzero).astype(str)
    naming = (counts["named"] + ", " + counts["sound named"]).unstack(sort=False)
    for method in texts.filter(regex="guard_ranks|combine"):
        texts[method] += " (" + naming[method] + ")"
    return markdown(texts)


@threadpool_limits.wrap(limits=1)
def main(arguments=None):
    options = parse_options("learning.senders", __doc__, TASKS, arguments)
    torch.set_num_threads(1)
    sizes, most_steps = (QUICK_PROBLEMS, QUICK_STEPS) if options.quick else (PROBLEMS, None)
    rows = []
    for task, senders in tqdm([(task, senders) for senders in sizes for task in options.only]):
        inputs = task, senders, sizes[senders], options.seed, most_steps
        rows += stored(
            f"{task} {senders}", (inputs, list(FAULTS)), partial(score, *inputs), options
        )
    runs = pd.DataFrame(rows)
    runs.to_csv(options.out / "errors.csv", index=False)

    parts = [
        "Each cell is the error over that of a sound, plain run: a geometric mean, with its "
        "standard error. In brackets are the runs in which the faulty sender was named, and those "
        "in which a sound one was."
    ]
    for (task, senders), part in runs.groupby(["task", "senders"], sort=False):
        parts += [f"## {task}: {senders} senders, {sizes[senders]} runs", table(part)]
    text = "\n\n".join(parts) + "\n"
    (options.out / "senders.md").write_text(text, "utf-8")
    print(f"{text}\nEach run's error is in {options.out}.")


if __name__ == "__main__":
    torch.set_flush_denormal(True)  # faded gradients would otherwise make some runs far slower
    main()
