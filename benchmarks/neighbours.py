"""Sums over neighbours: `CellList` beside SciPy's k-d tree and jax-md, and graphs beside SciPy."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax_md import partition, smap, space
from scipy import sparse
from scipy.spatial import cKDTree

import mvjax as mv
from benchmarks.measuring import KEY, race

NEIGHBOURS, STEPS, DT, NOISE = 40, 16, 0.01, 0.3
SKIN = 0.3  # In radii. With it, jax-md keeps a list for several steps.


def push(r):
    """Soft spheres of radius 1."""
    return r * jnp.maximum(1 - jnp.sum(r**2), 0)


class Spheres(mv.Model):
    side: float

    def mean_field_drift(self, t, x, mu):
        return mu.n * mu.convolve(push, x, method=mv.CellList(1.0, period=self.side))

    def diffusion(self, t, x, mu):
        return NOISE

    def boundary(self):
        return mv.Periodic(0.0, self.side)


def box(n, dim, clumped=0.0):
    """Points with 40 neighbours each. A share of them is then gathered at 25 times the density."""
    side = (n * math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / NEIGHBOURS) ** (1 / dim)
    x = np.random.default_rng(0).uniform(0, side * (1 - 1e-6), (n, dim))
    x[: int(clumped * n)] *= (clumped / 25) ** (1 / dim)
    return x.astype(np.float32), side


def ours(x, side, steps=STEPS):
    return mv.solve(Spheres(side), x, t1=steps * DT, dt=DT, key=KEY).final


def tree_queries(x, side):
    """Building and querying alone, with no forces and no step."""
    tree = functools.partial(cKDTree, x, boxsize=side, balanced_tree=False, compact_nodes=False)
    return {
        "k-d tree, counts on all cores": lambda: tree().query_ball_point(
            x, 1.0, workers=-1, return_length=True
        ),
        "k-d tree, pairs": lambda: tree().query_pairs(1.0, output_type="ndarray"),
    }


def with_jax_md(x, side, skin):
    """The same steps, and whether a list overflowed."""
    gap, shift = space.periodic(side)
    lists = partition.neighbor_list(gap, side, 1.0, skin, format=partition.OrderedSparse)

    def well(r):
        return jnp.maximum(1 - jnp.sum(r**2, axis=-1), 0) ** 2 / 4

    slope, first = jax.grad(smap.pair_neighbor_list(well, gap)), lists.allocate(jnp.asarray(x))

    def step(carry, key):
        x, found = carry[0], carry[1].update(carry[0])
        move = NOISE * DT**0.5 * jax.random.normal(key, x.shape) - DT * slope(x, neighbor=found)
        return (shift(x, move), found), None

    @jax.jit
    def run(x, first):
        (x, found), _ = jax.lax.scan(step, (x, first), jax.random.split(KEY, STEPS))
        return x, found.did_buffer_overflow

    return lambda: run(x, first)


def mean_square_move(x, start, side):
    return np.square((np.asarray(x) - start + side / 2) % side - side / 2).mean()


def beside_the_peers(n, dim, clumped=0.0):
    x, side = box(n, dim, clumped)
    runs = {"mvjax": lambda: ours(x, side)} | tree_queries(x, side)
    if dim > 1 and not clumped:  # It has no cells in 1-D, and sizes all by the fullest.
        runs |= {f"jax-md, skin {s}": with_jax_md(x, side, s) for s in (0.0, SKIN)}
    seconds, results = race(runs, 3)
    moved = mean_square_move(results["mvjax"], x, side)
    for name in (name for name in runs if "jax-md" in name):
        end, overflowed = results[name]
        if overflowed or abs(mean_square_move(end, x, side) / moved - 1) > 0.03:
            raise SystemExit(f"{name} has not made the same steps.")
    each = {name: 1e3 * s / (1 if "tree" in name else STEPS) for name, s in seconds.items()}
    blanks = dict.fromkeys([f"jax-md, skin {s}" for s in (0.0, SKIN)], "")
    return {"dimensions": dim, "clumped": clumped} | each | {k: "" for k in blanks if k not in each}


def growth(n):
    x, side = box(n, 2)
    return {"N": n, "ns": 1e9 * race({"": lambda: ours(x, side)}, 3)[0][""] / (n * STEPS)}


class Network(mv.Model):
    adjacency: Any

    def mean_field_drift(self, t, x, mu):
        return mu.neighbours(self.adjacency, lambda y: jnp.sin(y - x))


def on_a_graph(n, degree):
    rng = np.random.default_rng(0)
    edges = np.repeat(np.arange(n), degree), rng.integers(n, size=n * degree)
    graph = sparse.csr_array((np.full(n * degree, 1 / degree, np.float32), edges), shape=(n, n))
    x0, steps = rng.normal(size=n).astype(np.float32), 64

    def with_scipy():
        x = x0.copy()
        for _ in range(steps):
            sin, cos = np.sin(x), np.cos(x)
            x += DT * (cos * (graph @ sin) - sin * (graph @ cos))
        return x

    def with_mvjax():
        return mv.solve(Network(graph), x0, t1=steps * DT, dt=DT, key=KEY).final

    seconds, results = race({"mvjax": with_mvjax, "SciPy": with_scipy}, 3)
    np.testing.assert_allclose(*results.values(), atol=1e-4)
    return {"N": n, "degree": degree} | {k: 1e9 * s / graph.nnz / steps for k, s in seconds.items()}


def run(out):
    cases = [(2, 0.0), (1, 0.0), (3, 0.0), (2, 0.1)]
    yield "N = 10^5, 40 neighbours: ms a step", [beside_the_peers(10**5, *case) for case in cases]
    yield "CellList in 2-D: ns per particle-step", [growth(10**k) for k in (3, 4, 5, 6)]
    sizes = [(10**4, 10), (10**5, 10), (10**4, 100)]
    yield "A sparse graph: ns per edge and step", [on_a_graph(*size) for size in sizes]
