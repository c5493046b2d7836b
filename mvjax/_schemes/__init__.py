"""One file for each scheme, which reads like its formula.

A `Scheme` moves one system's `Cloud` through one `Step`, which gives it the coefficients, the
measure and the noise. It knows nothing of the time grid, saving or replicas. It keeps its
declared orders, or refuses the model.
"""
