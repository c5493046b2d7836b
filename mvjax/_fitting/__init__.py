"""Fit a model's fields to data: the data, the losses, the optimiser and the standard errors.

An `Experiment` sets a simulation beside one kind of data, and an `Objective` makes a loss of that.
The noise is fixed by the key, so the loss is a deterministic function of the parameters. A run
that fails gives a NaN loss, from which the optimiser retreats.
"""
