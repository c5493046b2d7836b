"""How often the 95% intervals of a fit to tracks hold the truth, over 40 data sets."""

import dataclasses

import jax
import numpy as np
import pytest
import tracks
from support import assert_mean
from tracks import exact_maximum, kalman, linear_tracks, of_ou, of_spring

import mvjax as mv

TS = 0.1 * np.arange(30)
OU, SPRING = tracks.OU(), tracks.Spring()
FIT = {"observation_noise": "fit"}

# name: (the truth, data by seed, options, the true noise, the exact log-likelihood)
CASES = {
    "clean": (
        OU,
        lambda s: linear_tracks(of_ou(), TS, 100, s),
        {},
        [],
        lambda p, data: kalman(of_ou(*p), data),
    ),
    "noisy": (
        OU,
        lambda s: linear_tracks(of_ou(), TS, 200, s, 0.06),
        FIT,
        [0.06],
        lambda p, data: kalman(of_ou(*p[:3]), data, p[3]),
    ),
    "hidden": (
        SPRING,
        lambda s: linear_tracks(of_spring(), TS, 100, s),
        {"observed": 0},
        [],
        lambda p, data: kalman(of_spring(*p), data, vague=True),
    ),
    "jumps": (tracks.Jumping(), lambda s: tracks.jumping_tracks(TS, 100, s), {}, [], None),
    "mean field": (tracks.Herding(), lambda s: tracks.herding_tracks(3 * TS, 100, s), {}, [], None),
    "square root": (tracks.Root(), lambda s: tracks.root_tracks(3 * TS, 100, s), {}, [], None),
    "noisy well": (
        tracks.Well(),
        lambda s: tracks.well_tracks(3 * TS, 100, s, 0.15),
        FIT,
        [0.15],
        None,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_intervals_cover_the_truth(name):
    truth, made, options, noise, exact = CASES[name]
    names = [field.name for field in dataclasses.fields(truth)]
    true = [getattr(truth, name) for name in names] + noise
    start, scores, ratios, gaps = type(truth)(*[1.0] * len(names)), [], [1], [0]
    for seed in range(40):
        fit = mv.fit(start, data := made(seed), params=names, key=jax.random.key(seed), **options)
        found, errors = (np.array([*part.values()]) for part in (fit.params, fit.stderr))
        assert fit.converged
        scores.append((found - true) / errors)
        if exact:
            best, least = exact_maximum(lambda p, data=data: exact(p, data), found)
            ratios, gaps = [*ratios, *errors / least], [*gaps, *np.abs(found - best) / least]
    covered = (np.abs(scores) <= 1.96).sum(axis=0)
    print(f"{name}: {covered} of 40; scores {np.mean(scores, 0).round(2)}")
    print(f"stderr / exact: {np.mean(ratios):.3f}, up to {max(ratios):.3f}. Gap {max(gaps):.3f}")
    assert covered.min() >= 35
    assert_mean(scores, 0)
    assert max(ratios) < 1.15
    assert max(gaps) < 0.05
