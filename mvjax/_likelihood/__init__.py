"""The likelihood of tracks: how probable each point is, given those before it.

Everything here is a deterministic function of a parameter vector, in float64. A particle's law
between two observations is a Gaussian, a mixture of Gaussians if it jumps, or a sum over paths on
a line. Arrays hold coordinates first and many particles last. NaN means that the parameters are
outside the model's domain.
"""
