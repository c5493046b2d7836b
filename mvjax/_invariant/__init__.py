"""`invariant_measure`: a burn-in, and then time averages over independent systems.

Its error covers sampling, the step, finite N and the burn-in together, with 95% confidence. If it
cannot reach the tolerance, or the law does not settle, it raises.
"""
