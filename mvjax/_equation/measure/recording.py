"""Find out how a function uses `mu`, by tracing it with a measure that keeps a log."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.settings import with_engine_settings
from mvjax._base.trees import replace_fields
from mvjax._equation.measure.approximation import Approximation, Kernel, check_method
from mvjax._equation.measure.ensemble import Ensemble
from mvjax._equation.measure.expectations import inside_expectation
from mvjax._equation.measure.measure import Measure


@dataclasses.dataclass(frozen=True)
class MeasureUse:
    """How a model or an observer uses `mu`.

    Attributes:
        calls: The names of the methods and properties that it reads.
        methods: The class of each `method` that it passes to `convolve`, or None for exact sums.
        nests_expect: Whether it calls `expect` inside another `expect`.
        expect_depends_on_x: Whether a function that it passes to `expect` depends on x.
        weights_depend_on_x: The same for weights, and for the function in a conditional mean.
    """

    calls: frozenset[str] = frozenset()
    methods: frozenset[type[Approximation] | None] = frozenset()
    nests_expect: bool = False
    expect_depends_on_x: bool = False
    weights_depend_on_x: bool = False

    def __or__(self, other: "MeasureUse") -> "MeasureUse":
        return MeasureUse(*map(operator.or_, vars(self).values(), vars(other).values()))

    def uses(self, method: type[Approximation]) -> bool:
        """Whether `convolve` is called with this method, or with a subclass of it."""
        return any(kind is not None and issubclass(kind, method) for kind in self.methods)

    @property
    def sums_over_pairs(self) -> bool:
        """Whether it costs O(N²)."""
        depends_on_x = self.expect_depends_on_x or self.weights_depend_on_x
        return None in self.methods or self.nests_expect or depends_on_x


class Convolution(NamedTuple):
    """One call of `convolve`, with the weights that its measure had."""

    method: Approximation | None
    ensemble: Ensemble
    kernel: Kernel


@dataclasses.dataclass(eq=False)
class MeasureLog:
    """What a `RecordingMeasure` has seen. Set `queries` if it is lifted over so many particles."""

    queries: int | None = None
    calls: set[str] = dataclasses.field(default_factory=set)
    convolutions: list[Convolution] = dataclasses.field(default_factory=list)
    nests_expect: bool = False
    batched: set[str] = dataclasses.field(default_factory=set)

    def summary(self) -> MeasureUse:
        methods = (None if c.method is None else type(c.method) for c in self.convolutions)
        return MeasureUse(
            calls=frozenset(self.calls),
            methods=frozenset(methods),
            nests_expect=self.nests_expect,
            expect_depends_on_x="expect" in self.batched,
            weights_depend_on_x="weights" in self.batched,
        )

    def watch(self, name: str, value: PyTree) -> PyTree:
        """Return `value`, and add `name` to `batched` if it differs between query particles.

        A value differs between them exactly if the `vmap` that lifts the model batches it.
        """
        if self.queries is None:
            return value
        identity = jax.custom_batching.custom_vmap(lambda value: value)

        @identity.def_vmap
        def note(size: int, is_batched: list[PyTree], value: PyTree) -> tuple[PyTree, PyTree]:
            # A batch of another size is the user's own, or a quadrature's.
            if size == self.queries or name == "expect":
                self.batched.add(name)
            return self.watch(name, value), is_batched[0]

        return identity(value)


_PUBLIC = frozenset(name for name in vars(Measure) if not name.startswith("_"))


class RecordingMeasure(Measure):
    """A measure that logs its use. Its results have the right shapes, but not the right values."""

    _log: MeasureLog = eqx.field(static=True)

    def __init__(self, ensemble: Ensemble, log: MeasureLog) -> None:
        context = replace_fields(ensemble.context, memory=None)
        self._ensemble, self._log = replace_fields(ensemble, context=context), log

    def __getattribute__(self, name: str) -> Any:
        if name in _PUBLIC:
            self._log.calls.add(name)
        return super().__getattribute__(name)

    @with_engine_settings
    def expect(self, f: Callable[[Array], PyTree]) -> PyTree:
        self._log.nests_expect |= inside_expectation()
        return self._log.watch("expect", super().expect(f))

    @with_engine_settings
    def convolve(
        self,
        kernel: Kernel,
        x: ArrayLike,
        *,
        growth: float = 0,
        method: Approximation | None = None,
    ) -> Array:
        """One term of the sum, which is enough to show what it depends on."""
        check_method(method)
        ensemble, force = self._ensemble, self._tamed(kernel, 0)
        self._log.convolutions.append(Convolution(method, ensemble, force))
        y, weight = jax.tree.map(lambda a: a[..., 0], (ensemble.x, ensemble.weights))
        return ensemble.weigh(force(jnp.asarray(x, y.dtype) - y), weight)

    @with_engine_settings
    def conditional(self, f: Callable[[Array], PyTree], *, at: ArrayLike, **options: Any) -> PyTree:
        self._log.watch("weights", super().conditional(f, at=0.0, **options))
        return super().conditional(f, at=at, **options)

    @with_engine_settings
    def weighted(self, weight: Callable[[Array, Any], ArrayLike]) -> Self:
        return self._watching_weights(super().weighted(weight))

    @with_engine_settings
    def tilted(self, log_weight: Callable[[Array], ArrayLike]) -> Self:
        return self._watching_weights(super().tilted(log_weight))

    def _watching_weights(self, mu: Self) -> Self:
        self._log.watch("weights", mu._ensemble.weights)
        return mu
