"""What the package asks of a law.

A law is any object with a `sample(key)`, so the questions are functions and not methods. A built-in
law answers them in closed form. Any other gets the answer that assumes nothing. If a subclass
overrides `sample`, the mean and the quadrature that it inherits are not trusted.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.autodiff import forbid_derivative
from mvjax._equation.laws.discrete import Discrete, PointMass
from mvjax._equation.laws.gaussian import tail_chance
from mvjax._equation.laws.law import BuiltInLaw, Drawn
from mvjax._equation.laws.product import Product, Rows
from mvjax._equation.laws.rules import Rule, sample_of, sampled_rule

_NO_LIKELIHOOD = (
    "This subclass of Discrete has its own way of drawing, so its weights have no derivative. "
    "Wrap them in jax.lax.stop_gradient, or let sample use its key only in super().sample(key)."
)


class Sampler(Protocol):
    """Any law: a built-in one, or a user's object with this one method."""

    def sample(self, key: Array) -> Array: ...


class Inversion(NamedTuple):
    """How to make one draw from uniform numbers of shape `uniforms`.

    `invert(upper, p)` is the quantile at 1 - p where `upper`, and otherwise at p.
    """

    uniforms: tuple[int, ...]
    invert: Callable[[Array, Array], Array]


def is_law(candidate: Any) -> bool:
    """Whether `candidate` can be drawn from. Any object with a `sample(key)` can."""
    is_table = hasattr(candidate, "__array__")  # pandas has an unrelated `sample`.
    return callable(getattr(candidate, "sample", None)) and not is_table


def is_built_in(law: Sampler) -> bool:
    """Whether the law is a built-in one, or a subclass that draws as it does."""
    return isinstance(law, BuiltInLaw) and type(law).sample is BuiltInLaw.sample


def is_outdated(law: Sampler, method: str) -> bool:
    """Whether the law inherits this method from a class whose `sample` it has replaced."""
    owner = next((kind for kind in type(law).__mro__ if method in vars(kind)), None)
    theirs = getattr(owner, "sample", None)
    is_concrete = theirs is not None and not getattr(theirs, "__isabstractmethod__", False)
    return is_concrete and theirs is not type(law).sample


def _reshaping(law: Sampler) -> Callable[[Any], Any] | None:
    """The map from its built-in parent's draw to a law's own, if its key has no other use."""
    if not isinstance(law, BuiltInLaw):
        return None
    if is_built_in(law):
        return lambda value: value

    def reshape(value: Array) -> Array:
        return sample_of(law, Drawn(law, jnp.asarray(value)))

    try:
        jax.eval_shape(reshape, jax.ShapeDtypeStruct(law.shape, jnp.result_type(float)))
    except (TypeError, AttributeError, ValueError):
        return None
    return reshape


def _reshaped(law: Sampler, rule: Rule | None) -> Rule | None:
    """The rule of a law, from that of its built-in parent."""
    if rule is None or is_built_in(law):
        return rule
    reshape = _reshaping(law)
    return reshape and rule._replace(nodes=jax.vmap(reshape)(jnp.asarray(rule.nodes)))


def draw_shape(law: Any) -> tuple[int, ...]:
    """The shape of one draw from a law."""
    return law.shape if is_built_in(law) or isinstance(law, Product) else _one_draw(law).shape


def draws_integers(law: Any) -> bool:
    if is_built_in(law):
        return getattr(law, "_integers", False)
    return _one_draw(law).dtype.kind in "iub"


def _one_draw(law: Any) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: sample_of(law, jax.random.key(0)))


def _parts(law: Product) -> list[Any]:
    """The laws that a product draws from."""
    return [law.parts[name] for name in law.names if not isinstance(law.parts[name], Rows)]


def particle_shape(x0: PyTree) -> tuple[int, ...]:
    """The shape of one particle of a law or a cloud."""
    return draw_shape(x0) if is_law(x0) else np.shape(x0)[1:]


def inversion(law: Any, *, far: bool = False) -> Inversion | None:
    """How to draw straight from random bits, or None if only `sample` can.

    With `far`, it also takes a p below what random bits can give.
    """
    if (reshape := _reshaping(law)) is None:
        return None
    invert = law._invert_far if far else law._invert
    return Inversion(law._uniforms, lambda upper, p: reshape(invert(upper, p)))


def at_normals(law: Any, normals: Array, otherwise: Array) -> Array:
    """The flat draw that lies as far out in the law as the `(d,)` standard `normals` do in theirs.

    Coordinates that are not drawn by inversion keep the values that they have `otherwise`.
    """
    if isinstance(law, Product):
        edges = np.cumsum([math.prod(draw_shape(part)) for part in _parts(law)])[:-1]
        pieces = _parts(law), jnp.split(normals, edges), jnp.split(otherwise, edges)
        return jnp.concatenate([*map(at_normals, *pieces)])
    direct = inversion(law, far=True)
    if direct is None or (count := math.prod(direct.uniforms)) > len(normals):
        return otherwise
    z = normals[:count].reshape(direct.uniforms)
    return direct.invert(z > 0, tail_chance(jnp.abs(z))).astype(z.dtype).ravel()


def known_mean(law: Any) -> Any:
    """The expected value, or None if it has no closed form."""
    if isinstance(law, Product) and all(map(is_built_in, parts := _parts(law))):
        return np.concatenate([np.broadcast_to(p.mean(), p.shape).ravel() for p in parts])
    return law.mean() if is_built_in(law) else None


def typical_points(law: Any) -> np.ndarray | None:
    """Points in float64 that are spread about as the law is, or None if none are known."""
    if not is_built_in(law):
        return None
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), law)._typical_points()


def quadrature_rule(law: Sampler) -> tuple[Any, Any] | None:
    """Nodes and weights, or None if the law has none."""
    rule = law.quadrature() if hasattr(law, "quadrature") else None
    if rule is None or not is_outdated(law, "quadrature"):
        return rule
    followed = None if _has_own_rule(law) else _reshaped(law, Rule(*rule))
    return (followed or sampled_rule(law))[:2]


def _has_own_rule(law: Sampler) -> bool:
    home = getattr(getattr(type(law), "quadrature", None), "__module__", "")
    return not home.startswith("mvjax._equation.laws.")


def is_finite(law: Sampler) -> bool:
    """Whether the law has finitely many points, and its quadrature lists them."""
    return isinstance(law, Discrete | PointMass) and _reshaping(law) is not None


def has_gauss_rule(law: Sampler) -> bool:
    """Whether its quadrature is a built-in one that a finer rule may replace."""
    return is_built_in(law) and not is_finite(law) and not _has_own_rule(law)


def may_refine(law: Sampler) -> bool:
    """Whether `fine_rule` may replace the law's quadrature.

    One that a user wrote never is replaced.
    """
    return has_gauss_rule(law) or (is_outdated(law, "quadrature") and not is_finite(law))


def fine_rule(law: Sampler, count: int) -> Rule:
    """A rule of about `count` nodes that needs no smoothness, from the law's way of drawing."""
    parents = law._fine_rule(count) if isinstance(law, BuiltInLaw) else None
    return _reshaped(law, parents) or sampled_rule(law, count)


def trace_law(law: Sampler, seed: Array) -> Any:
    """All that a law's own code gives the engine, for `trace_key_of`."""
    if isinstance(law, Product):
        return [trace_law(part, seed) for part in _parts(law)]
    rule = law.quadrature() if hasattr(law, "quadrature") and _has_own_rule(law) else None
    draw = None if type(law).__module__.startswith("mvjax.") else sample_of(law, _key(seed))
    return law, draw, rule, known_mean(law)


def _key(seed: Array) -> Array:
    return jax.random.wrap_key_data(jnp.full(2, seed, jnp.uint32), impl="threefry2x32")


def mass_parameters(law: Sampler) -> Any:
    """The parameters that choose between draws, and so have no pathwise derivative."""
    if isinstance(law, Product):
        return [*map(mass_parameters, _parts(law))]
    return law.weights if isinstance(law, Discrete) else None


def log_mass(law: Any, z: Array) -> Any:
    """The part of the log-likelihood of the draw `z` that depends on `mass_parameters`."""
    if not isinstance(law, Discrete):
        return 0
    if (atoms := _reshaped(law, law._fine_rule(0))) is None:
        return forbid_derivative(jnp.zeros((), z.dtype), law.weights, _NO_LIKELIHOOD)
    gaps = (
        jnp.abs(jnp.asarray(atoms.nodes, z.dtype) - z).reshape(len(atoms.weights), -1).sum(axis=1)
    )
    return jnp.log(jnp.sum(atoms.weights * (gaps == gaps.min())))


def is_out_of_range(law: Sampler) -> Any:
    """Whether a traced parameter is one that the law's constructor would have refused."""
    if isinstance(law, Product):
        return jnp.array([*map(is_out_of_range, _parts(law))]).any()
    return law._out_of_range() if isinstance(law, BuiltInLaw) else False


def check_law(x0: PyTree) -> None:
    """Raise unless x0 is a law, for a call that chooses N itself."""
    if not is_law(x0) or (isinstance(x0, Product) and x0.n):
        raise TypeError(
            "x0 must be a law, such as mv.Normal(0.0, 1.0), mv.PointMass(x) or "
            "mv.Discrete(particles), or have one for each leaf."
        )
