"""Twenty clients, each with about two digits, train one classifier. Three of them are hostile.

The digits are by E. Alpaydin and C. Kaynak (UCI, CC BY 4.0), as scikit-learn ships them.
Needs the extra "sklearn". Run: python examples/federated.py
"""

import numpy as np
from scipy import special, stats
from sklearn.datasets import load_digits

from smoothmean.gradient import combine

CLIENTS, HOSTILE, ROUNDS = 20, [3, 8, 14], 20

X, y = load_digits(return_X_y=True)
X = (X - X.mean(axis=0)) / 16
rng = np.random.default_rng(0)
test, train = np.split(rng.permutation(len(y)), [400])
# Each client gets two shards of the rows, which have been sorted by their digit.
shards = np.array_split(train[np.argsort(y[train], kind="stable")], 2 * CLIENTS)
own_rows = [np.r_[shards[a], shards[b]] for a, b in rng.permutation(2 * CLIENTS).reshape(-1, 2)]


def scores(model, rows):
    return X[rows] @ model["weight"] + model["bias"]


def train_locally(start, rows, boost):
    """A few steps of gradient descent. A hostile client sends a multiple of its change."""
    model = dict(start)
    for _ in range(5):
        errors = special.softmax(scores(model, rows), axis=1) - np.eye(10)[y[rows]]
        model["weight"] = model["weight"] - X[rows].T @ errors / len(rows)
        model["bias"] = model["bias"] - errors.mean(axis=0)
    return {key: start[key] + boost * (model[key] - start[key]) for key in model}


def accuracy(aggregate, hostile):
    model = {"weight": np.zeros((64, 10)), "bias": np.zeros(10)}
    for _ in range(ROUNDS):
        sent = [
            train_locally(model, rows, boost=-10 if client in hostile else 1)
            for client, rows in enumerate(own_rows)
        ]
        model = aggregate(sent, model)
    return np.mean(scores(model, test).argmax(axis=1) == y[test])


def plain_mean(sent, start):
    return {key: np.mean([model[key] for model in sent], axis=0) for key in start}


def trimmed_mean(sent, start):
    return {key: stats.trim_mean([model[key] for model in sent], 0.2) for key in start}


factors = []


def with_combine(sent, start):
    # The clients send whole models, so their changes are measured from `start`. A reach of 2 leaves
    # a hostile client little room. For accidents alone, the default is enough.
    found = combine(sent, [len(rows) for rows in own_rows], start=start, reach=2)
    factors.append(found.factors)
    return found.value


print(f"{'accuracy':<14}{'all sound':>10}{'three hostile':>15}")
results = {}
for aggregate in (plain_mean, trimmed_mean, with_combine):
    sound, attacked = results[aggregate] = accuracy(aggregate, []), accuracy(aggregate, HOSTILE)
    print(f"{aggregate.__name__:<14}{sound:>10.2f}{attacked:>15.2f}")

suspects = np.flatnonzero(np.median(factors[-ROUNDS:], axis=0) < 0.1).tolist()
print(f"Clients whose factor was mostly below 0.1: {suspects}")
assert suspects == HOSTILE
assert results[with_combine][0] > results[plain_mean][0] - 0.01
assert results[with_combine][1] > results[trimmed_mean][1] > results[plain_mean][1]
