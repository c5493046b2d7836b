"""Sums of clouds that are known without reading the particles again."""

from jax import Array


class KnownSums:
    """Sums that a step has already computed. A cloud is found by identity, so none can go stale."""

    def __init__(self) -> None:
        self._known: list[tuple[Array, Array]] = []

    def note(self, x: Array, total: Array) -> None:
        """`total` is `x.sum(-1)`, on this device."""
        self._known.append((x, total))

    def known(self, x: Array) -> Array | None:
        return next((total for cloud, total in self._known if cloud is x), None)

    def of(self, x: Array) -> Array:
        return x.sum(-1) if (total := self.known(x)) is None else total
