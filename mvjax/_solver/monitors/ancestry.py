"""Selection that has left the offspring of only a few of the first particles."""

import jax.numpy as jnp
from jax import Array

from mvjax._equation.measure import ancestors_in
from mvjax._solver.monitors.monitor import CloudProbe, ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History

_THRESHOLD = 0.2


class AncestryMonitor(Monitor):
    cause = "ancestry"

    def applies(self, run: RunInfo) -> bool:
        return run.model.has_selection

    def reads_cloud(self, run: RunInfo) -> bool:
        return True

    def measure_cloud(self, probe: CloudProbe) -> Array:
        """The chance that two particles have one ancestor, beyond that of being the same."""
        whole, n = probe.mu._ensemble.everywhere(), probe.mu.n
        weights = jnp.ones(n, whole.x.dtype) if whole.weights is None else whole.weights
        families = jnp.zeros_like(weights).at[ancestors_in(whole.context.carried)].add(weights)
        return probe.mu._ensemble.shard.max(((families / n) ** 2).sum() - 1 / n)

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        return not measured.clouds[-1].mean() > _THRESHOLD

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        chance = measured.clouds[-1].mean()
        return ErrorEstimate(jnp.where(chance > _THRESHOLD, chance, 0), history.at[-1])

    def message(self, error: ErrorReport) -> str:
        return (
            f"The ancestry has collapsed: by t={error.t:.6g}, in effect all particles descend from "
            f"{1 / error.size:.1f} of the first. Their functionals, their per-particle values and "
            "the growth rest on those few. Raise n, or shorten the run and use replicas."
        )
