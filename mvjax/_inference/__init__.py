"""Fit a model's fields to data, by the likelihood of tracks or by the moments of simulations.

Both methods begin with a guess that needs no simulation, and search by Levenberg and Marquardt's
method. The key fixes all noise, so either loss is a deterministic function of the parameters. Where
the model fails the loss is NaN, and the search retreats.
"""
