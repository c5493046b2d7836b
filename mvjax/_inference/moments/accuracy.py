"""Warn if rounding spoils a fit's data, or if its simulations are not accurate."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from mvjax._equation.model import Model
from mvjax._files.datasets import Data, Tracks
from mvjax._inference.moments.experiments import Experiment
from mvjax._solver.loop import findings_on_cloud
from mvjax._solver.monitors import check_rounding, report


def check_data(data: Data, experiment: Experiment) -> None:
    """Warn if rounding spoils the data: the increments of tracks, or the spread of clouds."""
    if isinstance(data, Tracks):
        spread: Any = np.nanstd(np.diff(data.xs, axis=1), axis=(0, 1))
    else:
        spread = np.median([cloud.std(axis=0) for cloud in data.clouds], axis=0)
    check_rounding("the data", experiment.points, jnp.result_type(float), spread)


def check_simulation(model: Model, experiment: Experiment, dt: float, time_scale: float) -> None:
    """Warn if the fitted model's runs are inaccurate.

    It is probed at the data, where its cloud lies.
    """
    span = time_scale * float(experiment.ts[0]), time_scale * float(experiment.ts[-1])
    found = findings_on_cloud(
        experiment.at_points(model), experiment.scheme, experiment.points, *span, dt
    )
    # `check_data` has judged the start.
    report(
        dataclasses.replace(finding, message=f"In the fit's simulations: {finding}")
        for finding in found
        if finding.cause != "start"
    )
