"""Sums for askers that stand close together, and so can share one list of candidates.

Each candidate is then fetched once for a whole team, and the rest is vector arithmetic. A team's
list is cut into jobs of one size, so a crowded place costs the others nothing.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.loops import FromStart, any_in_batch, while_loop
from mvjax._base.platforms import accelerated, apart
from mvjax._base.sums import add_in_pairs, running_total
from mvjax._base.trees import taken
from mvjax._measure.searching import Arrays, Term, one_of
from mvjax._tuning.lanes import across

TEAM = 8
_JOB = 32  # Candidates.
_AT_ONCE = 512  # Jobs, whose terms then fit in a CPU's cache.
_AT_ONCE_ELSEWHERE = 2**16

Runs = list[tuple[Array, Array]]  # For each team, where its candidates begin, and how many follow.


class Teams(NamedTuple):
    members: Array  # `(size, teams)`. A team with room to spare repeats its last.
    is_used: Array
    seat: Array  # Each asker's place in `members`, flat.

    @classmethod
    def of(cls, turn: Array, strips: Array, most_strips: int, size: int) -> "Teams":
        """Of askers that follow one another in the order `turn`, and share one of the `strips`."""
        n, strips = len(turn), taken(strips, turn)
        count, place = min(n // size + most_strips, n), lax.iota(jnp.int32, n)
        sizes = jnp.zeros(most_strips, jnp.int32).at[strips].add(1, mode="clip")
        teams = -(-sizes // size)
        shifts = size * (running_total(teams) - teams) - (running_total(sizes) - sizes)
        team, rank = jnp.divmod(place + taken(apart(lambda: shifts), strips), size)
        seats = apart(lambda: rank * count + team)
        rows = jnp.full(size * count, -1, jnp.int32).at[seats].set(place).reshape(size, count)
        members = taken(turn, jnp.stack([*itertools.accumulate(rows, jnp.maximum)]))
        return cls(apart(lambda: members), rows[0] >= 0, jnp.zeros_like(turn).at[turn].set(seats))


def team_sums(term: Term, items: Arrays, extras: Arrays, teams: Teams, runs: Runs) -> Arrays:
    """Each asker's sums over its team's runs of `items`."""
    (size, count), jobs = teams.members.shape, _Jobs.of(runs, teams.is_used)
    askers = [apart(lambda a=a: jnp.moveaxis(taken(a, teams.members), -1, 0)) for a in extras]
    rows = [*map(_by_coordinate, items)]
    shapes = jax.eval_shape(term, one_of(extras), one_of(items))
    batch = min(_AT_ONCE_ELSEWHERE if accelerated() else _AT_ONCE * TEAM // size, 4 * count)

    def turn(carry: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
        first, sums = carry
        team, index, live = jobs.listed(first + lax.iota(jnp.int32, batch))
        own = [_fetched(a, team) for a in askers]
        candidates = jax.tree.map(lambda row: apart(taken, row, index), rows)

        def added(total: Array, entries: Arrays) -> Array:
            found = jnp.stack(entries).reshape(*total.shape[1:], batch)
            return total.at[team].add(jnp.moveaxis(found, -1, 0), mode="clip")

        return first + batch, [*map(added, sums, _block(term, size, own, candidates, live))]

    def more(carry: tuple[Array, Arrays]) -> Array:
        return any_in_batch(carry[0] < jobs.ends[-1])

    zeros = [jnp.zeros((count, *like.shape, size), like.dtype) for like in shapes]
    _, sums = while_loop(more, turn, (jnp.int32(0), zeros), FromStart(additive=True))
    return [taken(lax.collapse(jnp.moveaxis(s, 0, -1), s.ndim - 2), teams.seat) for s in sums]


class _Jobs(NamedTuple):
    """A team's runs count as one list. Its row has its first job, and two numbers for each run."""

    ends: Array  # Of each team's jobs.
    table: Array

    @classmethod
    def of(cls, runs: Runs, is_used: Array) -> "_Jobs":
        """The two numbers are where the run ends in the list, and the way from there to `items`."""
        stops = [*itertools.accumulate(length for _, length in runs)]
        offsets = [begin + length - stop for (begin, length), stop in zip(runs, stops, strict=True)]
        # A team without candidates has a job too, so that a batch has no more teams than jobs.
        counts = apart(lambda: jnp.maximum(-(-stops[-1] // _JOB), 1) * is_used)
        ends = running_total(counts)
        return cls(ends, apart(lambda: jnp.stack([ends - counts, *stops, *offsets], axis=-1)))

    def listed(self, jobs: Array) -> tuple[Array, Array, Array]:
        """For consecutive jobs: their teams, `(_JOB, jobs)` candidates, and which ones count."""
        team = self._teams_of(jobs)
        first, *rest = _fetched(self.table, team)
        stops, offsets = rest[: len(rest) // 2], rest[len(rest) // 2 :]
        k = _JOB * (jobs - first) + lax.broadcasted_iota(jnp.int32, (_JOB, len(jobs)), 0)
        offset = offsets[0]
        for stop, other in zip(stops, offsets[1:], strict=False):
            offset = jnp.where(k >= stop, other, offset)
        return team, apart(lambda: k + offset), k < stops[-1]

    def _teams_of(self, jobs: Array) -> Array:
        method = "compare_all" if accelerated() else "scan"
        first = jnp.searchsorted(self.ends, jobs[0], side="right", method=method)
        later = taken(self.ends, first + lax.iota(jnp.int32, len(jobs))) - jobs[0]
        begins = jnp.zeros_like(jobs).at[later].add(1, mode="drop", wrap_negative_indices=False)
        return jnp.minimum(first + running_total(begins), len(self.ends) - 1)


def _fetched(rows: Array, team: Array) -> Array:
    """These teams' rows, with the teams along the last axis. Flat, they are so in memory too."""
    flat = apart(lambda: jnp.moveaxis(jnp.take(rows, team, axis=0, mode="clip"), 0, -1).ravel())
    return flat.reshape(*rows.shape[1:], len(team))


def _by_coordinate(a: Array) -> Any:
    """They are split before the loop, in which each turn would copy them."""
    return a if a.ndim == 1 else [apart(lambda row=row: row) for row in a]


def _block(term: Term, size: int, own: Arrays, candidates: Any, live: Array) -> list[Arrays]:
    """For each entry of each term, `(size, jobs)` sums. `own` is `(..., size, jobs)`."""

    def pair(own: Arrays, item: Any, live: Array) -> list[Arrays]:
        values = term(own, [*map(jnp.array, item)])
        return [[jnp.where(live, entry, 0) for entry in value.ravel()] for value in values]

    def member(own: Arrays) -> list[Arrays]:
        return jax.vmap(lambda *one: across(pair, own, *one))(candidates, live)

    return jax.tree.map(_summed, jax.vmap(member, -2, axis_size=size)(own))


def _summed(terms: Array) -> Array:
    if accelerated():
        return terms.sum(axis=1)
    stored = apart(lambda: terms)
    return apart(lambda: add_in_pairs([stored[:, k] for k in range(_JOB)]))
