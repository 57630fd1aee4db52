"""An object of each public class to pickle, and what a user does with it after loading."""

from collections.abc import Callable
from typing import NamedTuple

import smoothmean as sm
from smoothmean.gradient import Aggregator

from .program import (
    NOISE_OBJECTS,
    analyze,
    combined_updates,
    fitted_models,
    guarded_model,
    heavy,
    metrics,
    use_guard,
    use_model,
)


class Pickled(NamedTuple):
    make: Callable
    use: Callable
    needs: str = "smoothmean"


def trained_aggregator():
    aggregator = Aggregator(memory=300, delta=0.05, workers=1)
    for step in range(4):
        aggregator.step({"w": heavy(32, 3, seed=step)})
    return aggregator


def use_models(models):
    from sklearn.base import clone

    X = heavy(20, 3)
    refitted = clone(models["regressor"]).fit(X, X.sum(axis=1))
    return [use_model(model) for model in (*models.values(), refitted)]


PICKLED = {
    "noises": Pickled(
        lambda: NOISE_OBJECTS,
        lambda noises: [(noise, sm.mean(heavy(50), noise=noise)) for noise in noises],
    ),
    "estimates": Pickled(
        lambda: [sm.estimate(heavy(50)), sm.estimate(heavy(50, 2), axis=0, variance=20.0)],
        lambda estimates: estimates,
    ),
    "summaries": Pickled(
        lambda: [sm.Summary().update(heavy(50)), sm.Summary(2, outliers=3).update(heavy(50, 2))],
        lambda summaries: [
            one.update(heavy(9, *one.shape, seed=1)).estimate() for one in summaries
        ],
    ),
    "aggregator": Pickled(
        trained_aggregator, lambda aggregator: aggregator.step({"w": 10 * heavy(32, 3)})
    ),
    "function": Pickled(lambda: sm.mean, lambda function: function(heavy(50))),
    "models": Pickled(fitted_models, use_models, needs="sklearn"),
    "inference": Pickled(
        lambda: [sm.interval(heavy(50, 2), 0), sm.compare(heavy(2000), 1.5 * heavy(1500, seed=1))],
        lambda results: results,
    ),
    "guard": Pickled(guarded_model, use_guard, needs="torch"),
    "metrics": Pickled(
        lambda: [(metric, analyze(metric)) for metric in metrics()],
        lambda pairs: [(analyze(metric)._asdict(), result._asdict()) for metric, result in pairs],
        needs="tea_tasting",
    ),
    "combined": Pickled(combined_updates, lambda results: [(r.value, r.factors) for r in results]),
}
