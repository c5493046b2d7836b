"""From a model of a state with named leaves to one of flat vectors, which is all the engine knows.

The flat model has the fields of the user's, and its class is a subclass of theirs, with the same
name. Its coefficients unflatten x, call the user's, and flatten what they return.
"""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from mvjax._base.state_tree import StateTree
from mvjax._base.trees import replace_fields
from mvjax._equation.laws import flat_start
from mvjax._equation.measure import Measure, NamedMeasure, with_joint_law
from mvjax._equation.model.leaves import as_class, users_model
from mvjax._equation.model.model import Model, defines
from mvjax._equation.model.named_terms import flat_diffusion, flat_drift, flat_jump


class Flattened(NamedTuple):
    """The arguments of a run, for flat vectors. `tree` is None if they were so already."""

    model: Any
    x0: Any
    observe: Any
    tree: StateTree | None


def flattened(model: Model, x0: PyTree, observe: Any = None) -> Flattened:
    x0, tree = flat_start(x0)
    return Flattened(flat_model(model, tree), x0, flat_observer(observe, tree), tree)


def flat_observer(observe: Any, tree: StateTree | None, functionals: Any = None) -> Any:
    if observe is None or (tree is None and functionals is None):
        return observe
    return _NamedObserver(observe, tree, functionals and functionals.values)


def flat_model(model: Model, tree: StateTree | None) -> Model:
    return model if tree is None else as_class(model, _flat_class(type(model), tree))


def _named_measure(mu: Measure, tree: StateTree | None) -> Measure:
    return mu if tree is None else NamedMeasure.of(mu, tree, users_model)


def of_flat(f: Callable[..., Any], tree: StateTree | None) -> Callable[..., Any]:
    """A user's `f(t, x[, mu, ...])`, as a function of a flat x and its measure."""

    def call(t: Array, x: Array, *rest: Any) -> Any:
        assert tree is not None
        return f(t, tree.unflatten(x), *(_named_measure(mu, tree) for mu in rest[:1]), *rest[1:])

    return f if tree is None else call


class _NamedObserver(eqx.Module):
    """A user's `observe`, as a function of a measure that knows no names."""

    observe: Callable[[Array, Measure], Any]
    state: StateTree | None = eqx.field(static=True)
    functionals: StateTree | None = eqx.field(static=True)

    def __call__(self, t: Array, mu: Measure) -> Any:
        if self.functionals:
            mu = with_joint_law(mu, self.state, self.functionals, model_for_user=users_model)
        return self.observe(t, _named_measure(mu, self.state))


@functools.lru_cache(512)
def _flat_class(kind: type[Model], tree: StateTree) -> type[Model]:
    def attribute(self: Model, name: str) -> Any:
        if name in _FLAT_FORMS and defines(self, name):
            return functools.partial(_FLAT_FORMS[name], users_model(self), tree, name)
        return kind.__getattribute__(self, name)

    members = {"__getattribute__": attribute, "__module__": __name__, "_state_tree": tree}
    return types.new_class(kind.__name__, (kind,), exec_body=lambda body: body.update(members))


def _term(
    flatten: Callable[..., Array], model: Model, tree: StateTree, name: str, *arguments: Any
) -> Any:
    call = functools.partial(of_flat(getattr(model, name), tree), *arguments)
    return flatten(call, tree, arguments[1], f"{type(model).__name__}.{name}")


def _jump(model: Model, tree: StateTree, name: str, *arguments: Any) -> Any:
    measures, what = model.levy_measure(), f"{type(model).__name__}.jump"
    call, x = functools.partial(of_flat(model.jump, tree), *arguments), arguments[1]
    if not isinstance(measures, tuple | list):
        return flat_jump(call, tree, x, what, measures)
    if not isinstance(sizes := call(), tuple | list) or len(sizes) != len(measures):
        return None  # `Jumps` says what is wrong.

    def size(k: int) -> Any:
        return call()[k]

    return [flat_jump(functools.partial(size, k), tree, x, what, m) for k, m in enumerate(measures)]


def _levy_measure(model: Model, tree: StateTree, name: str) -> Any:
    def flat(measure: Any) -> Any:
        if not callable(rate := getattr(measure, "rate", None)):
            return measure
        return replace_fields(measure, rate=of_flat(rate, tree))

    found = model.levy_measure()
    return tuple(map(flat, found)) if isinstance(found, tuple | list) else flat(found)


def _initial_law(model: Model, tree: StateTree, name: str) -> Any:
    return flat_start(model.initial_law())[0]


_FLAT_FORMS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(
        ["local_drift", "mean_field_drift", "compensator"], functools.partial(_term, flat_drift)
    ),
    **dict.fromkeys(["diffusion", "common_diffusion"], functools.partial(_term, flat_diffusion)),
    "feynman_kac_rate": functools.partial(_term, lambda call, *_: call()),
    "jump": _jump,
    "levy_measure": _levy_measure,
    "initial_law": _initial_law,
}
