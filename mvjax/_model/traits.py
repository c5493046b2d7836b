"""What a model uses, found by tracing its coefficients."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from mvjax._base.errors import DerivativeError, UnsupportedError
from mvjax._base.tangents import has_derivative
from mvjax._measure.ensemble import Context
from mvjax._measure.expectations import inside_expectation
from mvjax._measure.lifting import asked_by, lift
from mvjax._measure.measure import Measure
from mvjax._measure.shard import Shard
from mvjax._model.dynamics import Dynamics
from mvjax._model.model import Model
from mvjax._model.outline import Frame, edition_of_model
from mvjax._usercode.dependence import dependence


def trial_measure(cloud: Array, kind: type[Measure] = Measure) -> Measure:
    """A `mu` that serves any coefficient outside a run. Nothing is tamed, and nothing is random."""
    context = Context(Shard(len(cloud)), partners=Partial(_first_particles))
    return asked_by(kind(cloud, context), jnp.uint32(0))


def _first_particles(particle: Array, count: int) -> Array:
    return jnp.zeros(count, jnp.int32)


class Traits:
    """Questions about the coefficients, among `n` particles."""

    def __init__(self, dynamics: Dynamics, n: int = 2) -> None:
        self.dynamics = dynamics
        self._cloud: Any = jax.ShapeDtypeStruct((n, *dynamics.shape), dynamics.dtype)

    @classmethod
    def of(cls, model: Model, shape: tuple[int, ...]) -> "Traits":
        """Outside a run. The model is first checked, and JAX forgets what is stale in it."""
        edition_of_model(model, Frame(shape, jnp.result_type(float)))
        return cls(Dynamics(model, shape, jnp.result_type(float)))

    def noise_shape(self, coefficient: Any) -> tuple[int, ...]:
        """The shape of the dW that goes with `diffusion` or `common_diffusion`."""
        shape = jax.eval_shape(lambda: coefficient(*self._example())).shape
        return shape[1:] if len(shape) == 2 else shape

    def depends_on_time(self) -> bool:
        t, x, mu = self._example()
        return bool(dependence(lambda t: self.dynamics.all_coefficients(t, x, mu), t))

    def diffusion_depends_on_x(self) -> bool:
        t, x, mu = self._example()
        return bool(dependence(lambda x: self.dynamics.diffusion(t, x, mu), x))

    def noise_depends_on_law(self) -> bool:
        return bool(dependence(lambda y: self.dynamics.noise(*self._example(y)), self._cloud))

    @functools.cached_property
    def pairwise(self) -> bool:
        """Whether some function that the model passes to `mu.expect` depends on x."""
        seen: list[bool] = []

        @jax.custom_batching.custom_vmap
        def spy(value: Any) -> Any:
            return value

        @spy.def_vmap
        def note(axis_size: int, batched: list[Any], value: Any) -> tuple[Any, Any]:
            seen.append(True)
            return value, batched[0]

        class Spying(Measure):
            def expect(self, f: Any) -> Any:
                return spy(super().expect(f))

        def probe(cloud: Array) -> Any:
            t, _, mu = self._example(cloud, Spying)
            return lift(lambda mu, x: self.dynamics.all_coefficients(t, x, mu), mu, cloud.T)

        jax.eval_shape(probe, self._cloud)
        return bool(seen)

    def sums_over_pairs(self) -> bool:
        """Whether a step costs O(N²)."""
        seen: list[bool] = []

        class Spying(Measure):
            def expect(self, f: Any) -> Any:
                seen.append(inside_expectation())
                return super().expect(f)

            def convolve(self, kernel: Any, x: Any, **options: Any) -> Any:
                seen.append(options.get("method") is None)
                return super().convolve(kernel, x, **options)

        jax.eval_shape(lambda: self.dynamics.all_coefficients(*self._example(kind=Spying)))
        return any(seen) or self.pairwise

    def uses_random_batches(self) -> bool:
        t, x, _ = self._example()
        mu = Measure(jnp.zeros_like(self._cloud))
        try:
            jax.eval_shape(lambda: self.dynamics.all_coefficients(t, x, mu))
        except UnsupportedError:
            return True
        return False

    def diffusion_is_differentiable(self) -> bool:
        t, x, mu = self._example()
        try:
            jax.eval_shape(jax.jacfwd(lambda x: self.dynamics.diffusion(t, x, mu)), x)
        except DerivativeError:
            return False
        return True

    def local_drift_is_differentiable(self) -> bool:
        t, x, _ = self._example()
        return has_derivative(lambda x: self.dynamics.local_drift(t, x), x)

    def _example(
        self, cloud: Array | None = None, kind: type[Measure] = Measure
    ) -> tuple[Array, Array, Measure]:
        """Arguments to trace the coefficients with."""
        shape, dtype = self.dynamics.shape, self.dynamics.dtype
        mu = trial_measure(jnp.zeros_like(self._cloud) if cloud is None else cloud, kind)
        return jnp.zeros((), dtype), jnp.zeros(shape, dtype), mu
