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
from mvjax._measure.searching import Arrays, Term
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
    size, count = teams.members.shape
    *before, loads = itertools.accumulate((length for _, length in runs), initial=0)
    offsets = [begin - done for (begin, _), done in zip(runs, before, strict=True)]
    jobs = apart(lambda: jnp.where(teams.is_used, -(-loads // _JOB), 0))
    ends = running_total(jobs)
    table = apart(lambda: jnp.stack([ends - jobs, loads, *before[1:], *offsets], axis=-1))
    rows = jax.tree.map(
        lambda a: apart(lambda: jnp.moveaxis(taken(a, teams.members), -1, 0)), extras
    )
    batch = min(_AT_ONCE_ELSEWHERE if accelerated() else _AT_ONCE * TEAM // size, 4 * count)

    def some_sums(first: Array) -> tuple[Array, Arrays]:
        """The teams of the next jobs, and their sums along the first axis."""
        job = first + lax.iota(jnp.int32, batch)
        team = _team_of(job, ends)
        begun, load, *known = _fetched(table, team)
        k = _JOB * (job - begun) + lax.broadcasted_iota(jnp.int32, (_JOB, batch), 0)
        offset = known[len(runs) - 1]
        for done, other in zip(known[: len(runs) - 1], known[len(runs) :], strict=True):
            offset = jnp.where(k >= done, other, offset)
        index = apart(lambda: k + offset)
        candidates = [_by_entry(lambda row: apart(lambda: taken(row, index)), a) for a in items]
        own = [_fetched(a, team) for a in rows]
        return team, [jnp.moveaxis(s, -1, 0) for s in _block(term, own, candidates, k < load, size)]

    def turn(carry: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
        team, found = some_sums(carry[0])
        return carry[0] + batch, [
            s.at[team].add(new, mode="clip") for s, new in zip(carry[1], found, strict=True)
        ]

    shapes = jax.eval_shape(some_sums, jnp.int32(0))[1]
    start = jnp.int32(0), [jnp.zeros((count, *s.shape[1:]), s.dtype) for s in shapes]
    _, sums = while_loop(
        lambda c: any_in_batch(c[0] < ends[-1]), turn, start, FromStart(additive=True)
    )
    return [taken(lax.collapse(jnp.moveaxis(s, 0, -1), s.ndim - 2), teams.seat) for s in sums]


def _team_of(job: Array, ends: Array) -> Array:
    """For consecutive jobs. No team before the last is without one."""
    first = jnp.searchsorted(
        ends, job[0], side="right", method="compare_all" if accelerated() else "scan"
    )
    later = taken(ends, first + lax.iota(jnp.int32, len(job))) - job[0]
    begins = (
        jnp.zeros(len(job), jnp.int32).at[later].add(1, mode="drop", wrap_negative_indices=False)
    )
    return jnp.minimum(first + running_total(begins), len(ends) - 1)


def _fetched(rows: Array, team: Array) -> Array:
    """These teams' rows, with the teams along the last axis. Flat, they are so in memory too."""
    flat = apart(lambda: jnp.moveaxis(jnp.take(rows, team, axis=0, mode="clip"), 0, -1).ravel())
    return flat.reshape(*rows.shape[1:], len(team))


def _by_entry(f: Any, a: Array) -> Any:
    return f(a) if a.ndim == 1 else [_by_entry(f, row) for row in a]


def _block(term: Term, own: Arrays, candidates: Any, live: Array, size: int) -> Arrays:
    """`(..., size, jobs)` sums, from `(..., size, jobs)` askers and `(_JOB, jobs)` candidates."""
    shapes = jax.eval_shape(
        term,
        [a[..., 0, 0] for a in own],
        [jax.eval_shape(lambda c=c: jnp.array(c)[..., 0, 0]) for c in candidates],
    )

    def one(own: Arrays, item: Any, live: Array) -> Any:
        values = term(own, [*map(jnp.array, item)])
        return [[jnp.where(live, entry, 0) for entry in value.ravel()] for value in values]

    def member(own: Arrays) -> Any:
        return jax.vmap(lambda *c: across(one, own, *c))(candidates, live)

    terms = jax.vmap(member, -2, axis_size=size)(own)
    sums = jax.tree.map(_summed, terms)
    return [
        jnp.stack(s).reshape(*like.shape, size, -1) for s, like in zip(sums, shapes, strict=True)
    ]


def _summed(terms: Array) -> Array:
    terms = apart(lambda: terms)
    return apart(lambda: add_in_pairs([terms[:, k] for k in range(_JOB)]))
