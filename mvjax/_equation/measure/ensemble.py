"""The particles and the weights behind `mu`. Each way to interact is a function of them."""

import enum
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import PyTree

from mvjax._base.autodiff import forbid_derivative, tangent_only
from mvjax._base.linalg import VectorField
from mvjax._base.trees import replace_fields
from mvjax._equation.measure.carried import IN_LAW, NOTHING, SCORE, Carried, weights_in
from mvjax._equation.measure.periods import Periods
from mvjax._equation.measure.shard import Shard

NO_PATHWISE_DERIVATIVE = (
    "{} cannot be differentiated here: a change in the jump rate, or in what it depends on, "
    "changes which jumps happen, and single paths miss that. Use observe= with mu.mean(), "
    "mu.var() or mu.expect(f), which carry the right derivative. If you do not need the "
    "derivative with respect to a constant rate, wrap it in jax.lax.stop_gradient."
)


OUT_OF_REACH = Partial(lambda: None)
"""The `Context.memory` of a measure that may not read the past, such as that of `observe`."""


class Context(eqx.Module):
    """What a measure needs to know of its run. A user's own `Measure` has the defaults."""

    shard: Shard = eqx.field(static=True)
    carried: Carried = NOTHING
    score_params: PyTree = None
    """The parameters in which single paths have no derivative, as they change which jumps come."""
    tame: Callable[[VectorField, Array, ArrayLike], Array] | None = None
    """The scheme's tamer, `tame(field, x, growth)`."""
    partners: Callable[[Array, int], Array] | None = None
    """`partners(particle, count)` picks random particles, anew each step."""
    pairwise: bool = eqx.field(static=True, default=False)
    """Whether a function passed to `expect` may depend on x."""
    total: Array | None = None
    """The sum of this device's particles, if it is known."""
    particle_params: tuple[Array, ...] = ()
    """Each `PerParticle` field's values, `(..., N)`."""
    model_with: Callable[[tuple[Array, ...]], Any] | None = None
    """From one particle's `particle_params` to its model."""
    other_with: Callable[[tuple[Array, ...]], Any] | None = None
    """The same for the particles of the law, in a game, where the one that asks may deviate."""
    periods: Callable[[tuple[int, ...], DTypeLike], Periods] | None = None
    """From a particle's shape and dtype to the coordinates that the model wraps round."""
    memory: Callable[[], Any] | None = None
    """Gives the run's `Memory`, which is None if the past is out of reach from here. Without this,
    as in a mock measure, the past is like the present."""
    now: Any = None
    """The t and the x of the model's method that has been given this measure."""
    joint_law: Callable[[Any], Any] | None = None
    """From `mu` to `mu.functionals`, in the `observe` of a run that has some."""
    coordinates: range | None = eqx.field(static=True, default=None)
    """Those of the model's that the particles have, if this is a marginal."""
    weights_depend_on_x: bool = eqx.field(static=True, default=False)
    """Whether weights, or the function in a conditional mean, depend on the query particle."""
    is_mock: bool = eqx.field(static=True, default=False)
    """Whether the particles only stand in for a run's, so that a graph does not fit them."""
    is_real_system: Array | None = None
    """False for a replica that only fills up a device or a batch. None if there is none such."""

    def without_past(self) -> "Context":
        return self if self.memory is None else replace_fields(self, memory=OUT_OF_REACH)

    def real(self) -> Array | None:
        """Which of this device's particles are in the user's result, or None if all are."""
        particles, system = self.shard.real(), self.is_real_system
        if system is None:
            return particles
        return jnp.full(self.shard.size, system) if particles is None else particles & system

    @property
    def score(self) -> Array | None:
        return self.carried.per_particle.get(SCORE)


class QueryParticle(eqx.Module):
    """The particle whose coefficients are being computed."""

    index: Array
    """Its place on this device."""
    number: Array
    """Its place among all."""
    particle_params: tuple[Array, ...] = ()
    in_order: bool = eqx.field(static=True, default=False)
    """Whether all of this device's particles ask at once."""


class Weighting(enum.Enum):
    EQUAL = enum.auto()
    NORMALISED = enum.auto()  # The weights are 0 or more, and their mean is 1.
    FREE = enum.auto()


class Ensemble(eqx.Module):
    """This device's share of one system's particles."""

    x: Array
    """`(N,)` or `(d, N)`, with any padding."""
    weights: Array | None
    """They are 0 for padding, and carry the score's derivative. None if all are 1."""
    mean: Array
    """Kept, so that loops over jumps do not compute it again."""
    context: Context
    query: QueryParticle | None
    weighting: Weighting = eqx.field(static=True)

    def __init__(self, x: Array, context: Context) -> None:
        self.x, self.context, self.query = x, context, None
        self.weights, own = _weights(context, x.dtype), weights_in(context.carried)
        own = context.carried.per_particle.get(IN_LAW, own)
        self.weighting = Weighting.EQUAL if own is None else Weighting.NORMALISED
        self.weights = self.weights if own is None else weigh_or_skip(own, self.weights)
        if context.total is None or self.weights is not None:
            self.mean = self.average(x)
        else:
            self.mean = self.shard.sum(context.total) / float(self.shard.n)

    @property
    def shard(self) -> Shard:
        return self.context.shard

    @property
    def periods(self) -> Periods:
        shape, dtype, of_model = self.x.shape[:-1], self.x.dtype, self.context.periods
        return of_model(shape, dtype) if of_model else Periods.given(None, shape, dtype)

    @property
    def asker(self) -> Array:
        """The x of the model's method that has this measure, or else the first particle."""
        return self.x[..., 0] if self.context.now is None else self.context.now[1]

    def average(self, values: Array) -> Array:
        """The mean over all devices of one value for each particle, along the last axis."""
        values = self.weigh(values.astype(jnp.result_type(values, self.x)), self.weights)
        return self.shard.sum(values.sum(-1)) / float(self.shard.n)

    @property
    def weigh(self) -> Callable[[Array, Any], Array]:
        """How to multiply values by these particles' weights."""
        if self.weighting is not Weighting.EQUAL:
            return weigh_or_skip
        if self.shard.tile:  # Its padding has a weight of 0, and may hold anything.
            return _without_padding if self.context.score is None else weigh_or_skip
        return weigh

    def with_weights(self, weights: Array, weighting: Weighting) -> "Ensemble":
        new = replace_fields(
            self, weights=weights, weighting=weighting, context=self.context.without_past()
        )
        return replace_fields(new, mean=new.average(self.x))

    def marginal(self, coordinates: range) -> "Ensemble":
        """The same particles, with only some of their coordinates."""
        own, context = slice(coordinates.start, coordinates.stop), self.context.without_past()
        context = replace_fields(
            context,
            periods=Partial(lambda *frame: self.periods.part(coordinates)),
            coordinates=(context.coordinates or range(len(self.x)))[own],
            total=None,
            joint_law=None,
        )
        return replace_fields(self, x=self.x[own], mean=self.mean[own], context=context)

    def gathered(self) -> Array:
        """The particles of all devices, without padding."""
        return self.shard.gather(self.x)

    def everywhere(self) -> "Ensemble":
        """The whole system on each device, gathered from all of them."""
        context, gather = self.context, self.shard.gather
        x, weights, params = jax.tree.map(gather, (self.x, self.weights, context.particle_params))
        context = replace_fields(
            context,
            shard=Shard(self.shard.n),
            particle_params=params,
            carried=context.carried.map(gather, lambda shared: shared),
            total=None,
        )
        return replace_fields(self, x=x, weights=weights, context=context)

    def pathwise(self, value: Array, name: str) -> Array:
        """Forbid the derivative in a jump rate of a value that comes from single particles."""
        return forbid_derivative(
            value, self.context.score_params, NO_PATHWISE_DERIVATIVE.format(name)
        )


def weigh(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights


def _without_padding(values: Array, mask: Array | None) -> Array:
    return values if mask is None else jnp.where(mask != 0, values, 0)


def weigh_or_skip(values: Array, weights: Array | None) -> Array:
    """`values * weights`, in which a weight of 0 also silences a value that is not finite."""
    if weights is None:
        return values
    return _product(values, weights)


@jax.custom_jvp
def _product(values: Array, weights: Array) -> Array:
    """`weigh_or_skip` in a form that reads each value once, so that XLA need not store them."""
    return jnp.where(weights == 0, 0, values * weights)


@_product.defjvp
def _product_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    def product(values: Array, weights: Array) -> Array:
        return jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values) * weights

    return jax.jvp(product, primals, tangents)


def _weights(context: Context, dtype: DTypeLike) -> Array | None:
    """0 for padding and otherwise 1, with the derivative of each path's score.

    None if all are 1.
    """
    shard, real = context.shard, context.shard.real()
    mask = None if real is None else real.astype(dtype)
    if context.score is None:
        return mask
    score = context.score
    if shard.n > 1:
        # The other particles' mean score is a baseline: it lowers the variance without bias.
        mean = shard.sum(weigh(score, mask).sum(-1)) / float(shard.n)
        score = (score - mean) * (shard.n / (shard.n - 1))
    return weigh(1 + tangent_only(score), mask)
