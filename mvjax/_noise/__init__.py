"""Random bits, Brownian increments and jump events.

Each is a pure function of the key, the particle and the step, whatever N, dt, the save times and
the devices are. docs/noise.md has the six promises. The law holds in every release. A change to
the numbers that a key gives must raise `bits.NOISE_VERSION`.
"""
