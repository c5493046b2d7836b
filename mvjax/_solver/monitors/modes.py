"""The eigenvalues of a drift's Jacobian, which say how fast an error grows or decays."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mvjax._equation.model import DriftJacobians
from mvjax._solver.step import Scheme


class Modes(NamedTuple):
    """Complex eigenvalues times dt, `(samples, 2, m)`: for one particle's move and the whole law's.

    `bend` is how much b1's slope varies over the cloud, which matters to an implicit scheme.
    """

    local: Array  # The part from b1, or for an explicit scheme all of it.
    rest: Array
    bend: Array


def modes_of(scheme: Scheme, jacobians: DriftJacobians) -> Modes:
    """The modes of the whole drift.

    For an implicit scheme each is split between b1 and the rest.
    """
    local = jacobians.local[:, None]
    whole = jnp.nan_to_num(local + jacobians.rest, posinf=0, neginf=0)
    bend = jacobians.bend[:, None, None] * scheme.implicit
    if whole.shape[-1] == 1:
        rates, own = whole[..., 0] + 0j, jnp.broadcast_to(local, whole.shape)[..., 0] + 0j
    elif scheme.implicit:
        rates, vectors = jnp.linalg.eig(whole)
        own = jnp.diagonal(jnp.linalg.solve(vectors, local @ vectors), axis1=-2, axis2=-1)
    else:
        rates = own = jnp.linalg.eigvals(whole)
    own = jnp.where(jnp.isfinite(own) & scheme.implicit, own, rates)
    return Modes(own, rates - own, bend)
