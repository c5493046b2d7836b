"""Studies of convergence, of evolution in time and of ergodicity.

They call `solve` as a user would, and compare runs on shared noise. Errors are mean squares, as in
the paper. Every figure has a standard error from independent replicas, and every slope a 95%
interval.
"""
