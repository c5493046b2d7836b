"""`Model`, its checks, and its coefficients as schemes see them.

A user writes the mathematics for one particle. `Dynamics` returns each coefficient in the run's
dtype and the particle's shape, or raises an error that names the method. `Traits` finds by
tracing what a model uses, so that what it leaves out costs nothing.
"""
