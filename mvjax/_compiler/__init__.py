"""Everything that works on JAX's traces, primitives or compiler flags.

No other package imports `jax.extend` or `jax.interpreters`, or sets an option of XLA's.
"""
