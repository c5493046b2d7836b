"""A user's running and final cost, as functionals of one particle."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from mvjax._equation.measure import Measure, NamedMeasure, functionals_in, lift, query_model_of
from mvjax._equation.model import Frame, Functionals, Integral, Model, function_of, users_model

RUNNING, FINAL = "running_cost", "final_cost"


class _Cost(eqx.Module):
    """It takes the model from `mu`: the one being run, with the particle's own values."""

    f: Callable[..., Any] | None
    takes_time: bool = eqx.field(static=True)

    def __call__(self, t: Array, x: Any, mu: Measure) -> Any:
        if self.f is None:
            return 0.0
        model = query_model_of(mu._flat if isinstance(mu, NamedMeasure) else mu)
        return self.f(users_model(model), *[t] * self.takes_time, x, mu)


def checked_costs(running: Any, final: Any, model: Model, frame: Frame) -> Functionals:
    """Both costs under their names. One that is left out is 0."""
    if running is None and final is None:
        raise TypeError("There is nothing to minimise. Pass running_cost=, final_cost= or both.")
    for name, f, arguments in [
        (RUNNING, running, "model, t, x, mu"),
        (FINAL, final, "model, x, mu"),
    ]:
        if f is not None and not _takes(f, len(arguments.split())):
            raise TypeError(f"{name} must take {arguments}, as in lambda {arguments}: x**2.")
    given = {RUNNING: Integral(_Cost(running, True)), FINAL: Integral(_Cost(final, False))}
    costs = Functionals.of(given, model, frame)
    assert costs is not None
    if len(costs.values.shapes) != 2 or costs.values.size != 2:
        raise ValueError("A cost must be one number for a particle. Sum it over the coordinates.")
    return costs


def _takes(f: Any, count: int) -> bool:
    try:
        inspect.signature(f).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # A built-in function may have no signature.
        pass
    return True


def each_cost(costs: Functionals, name: str, t: Array, mu: Measure, x: Array) -> Array:
    """One of the two costs, for each of the particles `x`."""

    def cost(mu: Measure, x: Array) -> Array:
        return function_of(name, costs.by_name[name], query_model_of(mu))(t, x, mu).reshape(())

    return lift(cost, mu, x)


class TotalCost(eqx.Module):
    """The `observe` of a run that has followed the running cost."""

    costs: Functionals

    def __call__(self, t: Array, mu: Measure) -> Array:
        ensemble = mu._ensemble
        running = functionals_in(ensemble.context.carried).get(RUNNING, jnp.zeros(()))
        return ensemble.average(each_cost(self.costs, FINAL, t, mu, ensemble.x) + running.ravel())
