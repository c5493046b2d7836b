"""Random bits, Brownian increments and jumps, as pure functions of (key, particle, step)."""
