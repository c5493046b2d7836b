"""NumPy arrays that are changed in place, which JAX does not expect.

JAX keeps one float32 copy of a float64 array for as long as any trace holds it, and compiled code
may point into that copy or into the array itself.
"""

import numpy as np

from mvjax._compiler.jaxpr import FlatJaxpr


def refresh(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Bring JAX's copy of each array up to date, and return the copies."""
    jaxpr = FlatJaxpr.of(lambda: arrays)
    copies = [jaxpr.constants[value] for value in jaxpr.results]
    for array, copy in zip(arrays, map(np.asarray, copies), strict=True):
        if copy.flags.writeable and copy.dtype != array.dtype:
            with np.errstate(all="ignore"):
                np.copyto(copy, array, casting="unsafe")
    return copies


def used_by(
    jaxpr: FlatJaxpr, arrays: list[np.ndarray], copies: list[np.ndarray]
) -> list[np.ndarray]:
    """The arrays that compiled code may point into. An equal array cannot stand in for one."""
    constants = [c for c in jaxpr.constants.values() if isinstance(c, np.ndarray) and c.ndim]
    return [
        array
        for array, copy in zip(arrays, copies, strict=True)
        if any(np.may_share_memory(copy, constant) for constant in constants)
    ]
