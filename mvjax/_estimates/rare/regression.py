"""Fit a guide to a pilot run, from the end backwards.

h at one time is the conditional mean of h at the next. Each time's `LogChance` is fitted to that by
Poisson regression, which weighs a point by how much of the event passes through it.
"""

import numpy as np

from mvjax._estimates.rare.tagged import Tagged
from mvjax._solver.step import LogChance

# The quantiles of the score at which the line's pieces begin. They crowd where h changes most.
QUANTILES = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.88, 0.97, 0.995])
GROUPS = 8  # Of the start's mixture. The first is not shifted.
# Penalties, each worth so many particles: on a bend of the line, and on a slope in x.
_ON_BENDS, _ON_X = 0.1, 2.0


def flat_chance(dim: int) -> LogChance:
    return LogChance(0.0, *np.zeros((2, len(QUANTILES))), *np.zeros((2, dim)))


def fitted_chances(
    run: list[Tagged], log_target: np.ndarray, level: float
) -> tuple[list[LogChance], np.ndarray]:
    """A row for each time but the last, at which log h is `log_target`.

    A particle that has `reached` the `level` earlier has h = 1. With the rows comes the log of each
    first particle's share in the event.
    """
    rows, log_chance = [flat_chance(run[0].x.shape[1])], log_target
    for now, later in zip(run[-2::-1], run[:0:-1], strict=True):
        logs = later.log_ratio + log_chance
        mass = np.bincount(later.parent, np.exp(logs - logs.max()), len(logs))
        is_open = now.reached < level
        x, score = now.x[is_open].astype(float), now.score[is_open].astype(float)
        # Particles that all start alike show no slope, so they take the next time's.
        if mass[is_open].any() and np.ptp(x, axis=0).any():
            rows.append(_fitted(x, score, now.log_ratio[is_open] - logs.max(), mass[is_open]))
        else:
            rows.append(rows[-1])
        log_chance = np.where(is_open, rows[-1](now.score, now.x), 0)
    with np.errstate(divide="ignore"):
        return rows[:0:-1], np.log(mass) + logs.max()


def _fitted(x: np.ndarray, score: np.ndarray, log_ratio: np.ndarray, mass: np.ndarray) -> LogChance:
    """The log h for which exp(log_ratio) h is the mean of `mass`."""
    row = flat_chance(x.shape[1])._replace(
        knots=np.quantile(score[::4], QUANTILES), centre=x.mean(0)
    )
    unit, units = score.std() or 1.0, np.where((spread := x.std(axis=0)) > 0, spread, 1)
    features = np.vstack(
        [np.ones(len(x)), np.divide(row.rises(score), unit), ((x - row.centre) / units).T]
    )
    line = slice(1, 1 + len(QUANTILES))
    bends = np.diff(np.eye(len(features))[line], axis=0)
    penalty = _ON_BENDS * bends.T @ bends + 1e-6 * np.eye(len(features))
    penalty[line.stop :, line.stop :] += _ON_X * np.eye(x.shape[1])
    effective = mass.sum() / np.square(mass).sum()  # The masses then add up to their sample size.
    beta = _poisson_regression(features, log_ratio + np.log(effective), mass * effective, penalty)
    return row._replace(
        offset=beta[0], slopes=beta[line] / unit, gradient=beta[line.stop :] / units
    )


def _poisson_regression(
    features: np.ndarray, offset: np.ndarray, counts: np.ndarray, penalty: np.ndarray
) -> np.ndarray:
    """Newton's method with halved steps, from a least-squares fit of the logs."""

    def solved(weights: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.linalg.solve((features * weights) @ features.T + penalty, right)

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        means = np.exp(np.minimum((logs := beta @ features) + offset, 100))
        return means.sum() - counts @ logs + beta @ penalty @ beta / 2, means

    weights = np.minimum(counts, 1)
    beta = solved(weights, features @ (weights * (np.log(np.maximum(counts, 1e-300)) - offset)))
    beta[0] += np.log(counts.sum() / loss(beta)[1].sum())
    now, means = loss(beta)
    for _ in range(20):
        change = solved(means, features @ (counts - means) - penalty @ beta)
        for _ in range(30):
            if (found := loss(beta + change))[0] <= now:
                break
            change /= 2
        else:
            break
        beta, gain, (now, means) = beta + change, now - found[0], found
        if gain < 0.5:  # That is within the sample's noise.
            break
    return beta


def fitted_shifts(normals: np.ndarray, log_shares: np.ndarray) -> np.ndarray:
    """`(GROUPS, d)` means of the starts' `normals` that lead to the event.

    The groups lie along the direction in which those differ most from all starts, so an event with
    two sides gets both.
    """
    shares = np.exp(log_shares - log_shares.max())
    shares /= shares.sum()
    axis = np.linalg.eigh((normals.T * shares) @ normals)[1][:, -1]
    order = np.argsort(normals @ axis)
    sums = np.cumsum(np.column_stack([shares, normals * shares[:, None]])[order], axis=0)
    edges = np.linspace(0, 1, GROUPS)
    means = np.diff([np.interp(edges, sums[:, 0], column) for column in sums.T[1:]]).T * (
        GROUPS - 1
    )
    # A normal start is as wide as the groups are apart, so they are drawn together by that much.
    along, middle = means @ axis, (means @ axis).mean()
    surplus = np.sqrt(max(1 - 1 / max(along.var(), 1e-9), 0))
    shifts = means + np.outer((along - middle) * (surplus - 1), axis)
    return np.vstack([np.zeros_like(axis), shifts])
