"""A server averages the updates of many clients as they arrive. A few clients send nonsense.

A trimmed mean has to keep every update until the last has come. A Summary takes them one at a
time, in memory that does not grow, and the summaries of several servers can be merged.
"""

import numpy as np
from scipy import stats

import smoothmean as sm

CLIENTS, BAD, COORDINATES, SERVERS = 2000, 10, 2000, 2
rng = np.random.default_rng(0)
truth = rng.normal(size=COORDINATES)
bad_clients = set(rng.choice(CLIENTS, BAD, replace=False).tolist())


def update_of(client):
    """Honest updates have skewed noise whose mean is 0, as clients' data differs."""
    if client in bad_clients:
        return rng.normal(1e4, 1e4, COORDINATES).astype(np.float32)
    return (truth + rng.exponential(size=COORDINATES) - 1).astype(np.float32)


# `outliers` should be about twice the number of bad clients that you expect.
servers = [sm.Summary(COORDINATES, outliers=2 * BAD) for _ in range(SERVERS)]
updates = []  # only the rivals need these
for client in range(CLIENTS):
    updates.append(update_of(client))
    servers[client % SERVERS].update(updates[-1][None])
sent = servers[1].to_bytes()
merged = servers[0].merge(sm.Summary.from_bytes(sent))

estimates = {
    "plain mean": np.mean(updates, axis=0),
    "trimmed mean, 10%": stats.trim_mean(updates, 0.1),
    "trimmed mean, 1%": stats.trim_mean(updates, 0.01),
    "Summary": merged.mean(),
}
errors = {name: np.sqrt(np.mean((value - truth) ** 2)) for name, value in estimates.items()}
for name, error in errors.items():
    print(f"{name:<20}error {error:.3f}")
print(f"All updates take {np.asarray(updates).nbytes:,} bytes, and a summary {len(sent):,}.")
assert errors["Summary"] < errors["trimmed mean, 10%"] < errors["plain mean"]
