"""How a run watches its own error.

The loop only copies a few particles onto a `tape`. Afterwards, `evidence` probes the model at
those points, and one file for each cause turns that into the size of an error. `memory` lets an
error fade as the run forgets it, and `findings` words what is left at the save times. No number
here has a unit of x or t. The sizes are estimates from a linearisation, good to a factor of 2 or 3.
"""
