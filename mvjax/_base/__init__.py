"""Errors, input checks, and what JAX lacks: loops, sums and compiling.

Nothing here knows of models, particles' laws or noise. Whatever takes an array works on a traced
one too. Loops are differentiable once, in either mode.
"""
