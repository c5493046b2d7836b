"""The bootstrap of tracks."""

import numpy as np
import pytest
from support import KEY, Levy, assert_mean

import mvjax as mv
from mvjax._inference.moments.experiments import Setup
from mvjax._inference.moments.tracking import OnTracks


@pytest.mark.parametrize(("tracks", "whole"), [(60, True), (10, False)])
def test_each_move_counts_once_on_average_and_many_tracks_are_drawn_whole(tracks, whole):
    rng = np.random.default_rng(0)
    xs = rng.normal(size=(tracks, 5)).cumsum(axis=1)
    xs[0, 2] = np.nan
    experiment = OnTracks(Setup(Levy()), mv.Tracks(np.arange(5), xs))
    counts = np.array([experiment.resample(rng, KEY)[1] for _ in range(400)])
    assert not counts[:, 1, 0].any()
    first, last = counts[:, 0].ravel() - 1, counts[:, -1].ravel() - 1
    assert_mean(np.transpose([first, first**2, first * last]), [0, 1, whole])
