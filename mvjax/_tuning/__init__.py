"""Run a plainly written function of one particle on all of them, in a form that vectorises.

The function is traced, and its operations are run again with the particles along the last axis.
What is not recognised goes through `jax.vmap`. Values and derivatives change by rounding alone.
"""
