"""Tunes, scores and times a method. Every method gets the same budget and the same problems."""

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from bench.learning import linear, network
from bench.learning.tasks import TASKS
from bench.study import generator


class Budget(NamedTuple):
    candidates: int  # settings tried
    tuning: int  # problems on which each is tried
    trials: int  # other problems, on which the best is scored
    timings: int
    checkpoints: tuple


def budget_for(task, quick):
    if TASKS[task].is_network:
        return Budget(2, 1, 2, 1, (2, 5)) if quick else Budget(20, 2, 20, 3, network.CHECKPOINTS)
    return Budget(3, 1, 3, 1, (2, 20)) if quick else Budget(20, 10, 100, 5, linear.CHECKPOINTS)


def methods_for(task):
    return network.METHODS if TASKS[task].is_network else linear.METHODS


def problems(task, count, seed, tuning=False):
    return [TASKS[task].draw(generator(seed, task, tuning, i), tuning) for i in range(count)]


@np.errstate(all="ignore")  # too large a rate diverges
def errors(method, settings, problem, checkpoints):
    curve = [
        problem.error(predict) for _, predict in method.train(problem, checkpoints, **settings)
    ]
    return np.where(np.isfinite(curve), curve, np.inf)


def search(score, ranges, candidates):
    """The settings of least score. The first candidates cover the ranges; the rest refine."""
    low, high = np.log(list(ranges.values())).T

    def settings(point):
        return dict(zip(ranges, np.exp(low + point * (high - low)).tolist(), strict=True))

    tried = []
    # The sequence starts at a corner, which is skipped.
    for index, point in enumerate(
        qmc.Halton(len(ranges), scramble=False).random(candidates + 1)[1:]
    ):
        if index >= 0.6 * candidates:
            point = np.clip(min(tried)[1] + 0.4 * (point - 0.5), 0, 1)
        tried.append((score(settings(point)), tuple(point)))
    return settings(np.array(min(tried)[1]))


def tune_and_score(task, method, budget, seed):
    held_out = problems(task, budget.tuning, seed, tuning=True)

    def score(settings):
        last = budget.checkpoints[-1:]
        return np.mean([np.log(errors(method, settings, problem, last)) for problem in held_out])

    best = search(score, method.ranges, budget.candidates)
    curves = [
        errors(method, best, problem, budget.checkpoints).tolist()
        for problem in problems(task, budget.trials, seed)
    ]
    return {"settings": best, "errors": curves}


@np.errstate(all="ignore")
def seconds(task, method, settings, budget, seed):
    """The median time to reach each checkpoint."""
    runs = [
        [elapsed for elapsed, _ in method.train(problem, budget.checkpoints, **settings)]
        for problem in problems(task, budget.timings, seed)
    ]
    return np.median(runs, axis=0)
