"""Fit a model's fields to data: the data, the losses, the optimiser and the standard errors.

Both methods begin with a guess that needs no simulation. `by_likelihood` climbs a `LogLikelihood` by
scoring. In `by_moments`, an `Experiment` sets a simulation beside one kind of data, and an
`Objective` makes a loss of that. The noise is fixed by the key, so either loss is a deterministic
function of the parameters. Where the model fails it is NaN, and the search retreats.
"""
