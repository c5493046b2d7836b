"""What a model uses, found by tracing its coefficients."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from mvjax._base.checks import is_zero
from mvjax._base.errors import DerivativeError, UnsupportedError
from mvjax._base.tangents import has_derivative
from mvjax._measure.cell_list import CellList
from mvjax._measure.expectations import inside_expectation
from mvjax._measure.lifting import asked_by_first, lift
from mvjax._measure.measure import Measure
from mvjax._model.boundary import has_walls
from mvjax._model.dynamics import Dynamics
from mvjax._model.model import Model
from mvjax._model.outline import edition_of_model
from mvjax._model.sample import rehearsal
from mvjax._model.shapes import Frame
from mvjax._usercode.calling import UserFunction
from mvjax._usercode.dependence import dependence


def trial_measure(cloud: Array, model: Model, kind: type[Measure] = Measure) -> Measure:
    """A `mu` that serves any coefficient outside a run. Nothing is tamed, and nothing is random."""
    context = rehearsal(model, len(cloud), partners=Partial(_first_particles))
    return asked_by_first(kind(cloud, context))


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
        edition_of_model(model, frame := Frame(shape, jnp.result_type(float)))
        return cls(Dynamics(model, frame, walled=has_walls(model, quietly=True)))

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

    def jump_depends_on_state(self, source: int) -> bool:
        def slope(cloud: Array) -> Array:
            t, _, mu = self._example(cloud)
            z = jnp.ones_like(self.dynamics.jumps.zero_marks[source])
            return self.dynamics.jumps.size(source, t, cloud[0], mu, z)

        return bool(dependence(slope, self._cloud))

    @functools.cached_property
    def jumps_depend_on_x(self) -> bool:
        """Whether a jump's size, its rate or its taming does."""
        jumps = self.dynamics.jumps

        def sizes(x: Array) -> list[Array]:
            t, _, mu = self._example()
            marks = enumerate(map(jnp.asarray, jumps.zero_marks))
            return [jumps.size(k, t, x, mu, z) for k, z in marks]

        if any(s.state_dependent for s in jumps.sources) or not is_zero(self.dynamics.noise_growth):
            return True
        return bool(dependence(sizes, self._example()[1]))

    def common_noise_depends_on_law(self) -> bool:
        g0 = self.dynamics.common_diffusion
        return bool(dependence(lambda y: g0(*self._example(y)), self._cloud))

    @property
    def pairwise(self) -> bool:
        """Whether some function that the model passes to `mu.expect` depends on x."""
        return "expect" in self._varying and not self.personal

    @property
    def personal(self) -> bool:
        """Whether some weights, or what a conditional mean is of, depend on x."""
        return "weights" in self._varying

    @functools.cached_property
    def _varying(self) -> set[str]:
        seen: set[str] = set()

        def probe(cloud: Array) -> Any:
            t, _, mu = self._example(cloud, _spying(seen, len(cloud)))
            return lift(lambda mu, x: self.dynamics.all_coefficients(t, x, mu), mu, cloud.T)

        jax.eval_shape(probe, self._cloud)
        return seen

    def calls(self) -> set[str]:
        """The names of the methods of `mu` that the coefficients use."""
        names: set[str] = set()

        class Spying(Measure):
            def __getattribute__(self, name: str) -> Any:
                names.add(name)
                return super().__getattribute__(name)

        jax.eval_shape(lambda: self.dynamics.all_coefficients(*self._example(kind=Spying)))
        return names

    def sums_over_pairs(self, observe: Any = None, *, near_ones_too: bool = False) -> bool:
        """Whether a step or `observe` costs O(N²). In a fixed space a cell list does too."""
        seen: list[bool] = []

        class Spying(Measure):
            def expect(self, f: Any) -> Any:
                seen.append(inside_expectation())
                return super().expect(f)

            def convolve(self, kernel: Any, x: Any, **options: Any) -> Any:
                method = options.get("method")
                seen.append(method is None or (near_ones_too and isinstance(method, CellList)))
                return super().convolve(kernel, x, **options)

        if observe is not None:
            jax.eval_shape(
                lambda: UserFunction("observe", observe)(*self._example(kind=Spying)[::2])
            )
        jax.eval_shape(lambda: self.dynamics.all_coefficients(*self._example(kind=Spying)))
        return any(seen) or self.pairwise or self.personal

    def uses_random_batches(self) -> bool:
        t, x, _ = self._example()
        cloud = jnp.zeros_like(self._cloud)
        mu = Measure(cloud, rehearsal(self.dynamics.model, len(cloud)))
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
        t, x, mu = self._example()
        return has_derivative(lambda x: self.dynamics.local_drift(t, x, mu), x)

    def _example(
        self, cloud: Array | None = None, kind: type[Measure] = Measure
    ) -> tuple[Array, Array, Measure]:
        """Arguments to trace the coefficients with."""
        shape, dtype = self.dynamics.shape, self.dynamics.dtype
        cloud = jnp.zeros_like(self._cloud) if cloud is None else cloud
        mu = trial_measure(cloud, self.dynamics.model, kind)
        return jnp.zeros((), dtype), jnp.zeros(shape, dtype), mu


def _spying(seen: set[str], n: int) -> type[Measure]:
    """A measure that notes in `seen` which of its sums differ between `n` particles that ask."""

    def spy(name: str, value: Any) -> Any:
        watch = jax.custom_batching.custom_vmap(lambda value: value)

        @watch.def_vmap
        def note(size: int, batched: list[Any], value: Any) -> tuple[Any, Any]:
            if size == n or name == "expect":  # Else the batch is the user's, or a quadrature's.
                seen.add(name)
            return spy(name, value), batched[0]

        return watch(value)

    def weighed(mu: Any) -> Any:
        spy("weights", mu._ensemble.weights)
        return mu

    class Spying(Measure):
        def expect(self, f: Any) -> Any:
            return spy("expect", super().expect(f))

        def weighted(self, weight: Any) -> Any:
            return weighed(super().weighted(weight))

        def tilted(self, log_weight: Any) -> Any:
            return weighed(super().tilted(log_weight))

        def conditional(self, f: Any, *, at: Any, **options: Any) -> Any:
            spy("weights", super().conditional(f, at=0.0, **options))
            return super().conditional(f, at=at, **options)

    return Spying
