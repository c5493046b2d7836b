"""Each rewrite, and all together, against plain JAX on random programs.

`make test-programs` runs thousands of them. To hold something new to these tests, add it to
`REWRITES`.
"""

import contextlib
import os
import random
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, assume, given, reject, settings
from numpy.testing import assert_allclose
from programs import GRAMMAR, Program, programs
from scipy import sparse
from support import KEY, quick_jit

import mvjax as mv
from mvjax._compiler.jaxpr import Dependence, FlatJaxpr, NotSeparable, dependence, separated_mean
from mvjax._compiler.native import Cut, Unsupported, in_tiles
from mvjax._compiler.rewrites import effects_where, hoisted_scan, vmap_last, with_fast_math
from mvjax._compiler.runtime import MEMORY_MAPS
from mvjax._compiler.usercode import UserFunction
from mvjax._equation.measure import lift
from mvjax._equation.measure.streaming import streamed_sum

pytestmark = [pytest.mark.filterwarnings("ignore::RuntimeWarning")]  # NumPy's, of NaN and overflow.

COUNT = int(os.environ.get("MVJAX_PROGRAMS", "8"))
N = 96  # Enough for a sine to take its branches, and for a sort to go to the host.
RNG = np.random.default_rng(0)
CALM, DX, WEIGHTS = RNG.normal(size=(3, 3, N)).astype("float32")
EXTREMES = [0, 0, 0, -0.0, 1, -1, 2, 0.85, 95, -95, 1e-25, 1e25, -1e25, 1e30, np.inf, -np.inf]
WILD = np.where(RNG.random((3, N)) < 0.5, CALM, RNG.choice(EXTREMES, (3, N))).astype("float32")
P, DP = np.float32([[0.7, -1.3, 2.1], [0.3, 0.5, -0.4]])
INPUTS = [(CALM, P), (WILD, P), (WILD, np.float32([0, 2, -95]))]
GATES = [rule for rule in GRAMMAR if "jnp.exp(" in rule[1] and rule[0] == "v"]
GENTLE = [
    rule
    for rule in GRAMMAR
    if re.fullmatch(r"(\$[sv]|[-+*/ .,\d:\[\]]|jnp.where\(.*)+", rule[1]) and rule[0] in "sv"
]


def for_programs(name, share=1.0, **options):
    """Run a test on `share * COUNT` programs.

    The quick set is the same in every version of Hypothesis, since one program in some hundreds
    differs by a rounding that the comparison does not foresee.
    """
    count = max(int(share * COUNT), 2)
    seeds = None if "MVJAX_PROGRAMS" in os.environ else [f"{name} {k}" for k in range(count)]
    # A program is short already, and each try at shrinking it would compile.
    how = settings(
        max_examples=count, phases=[Phase.generate], suppress_health_check=[*HealthCheck]
    )
    return lambda test: how(given(programs(seeds=seeds, **options))(test))


def plain(f, x, p):
    return jax.vmap(f, (-1, None), -1)(x, p)


def hoisted(f, x, p):
    def body(carry, row):
        return carry, plain(f, carry, row)

    return hoisted_scan(body, x, jnp.stack([p, p]), 256, 1)[1][1]


def over_pairs(f, x, p):
    """A sum over many items, of which only one counts."""

    def total(x):
        return streamed_sum(lambda k: jnp.where(k == 30, f(x, p), 0), np.arange(40))

    return vmap_last(total, x)


def over_neighbours(f, x, p):
    """The sum over a graph in which each particle has only itself."""
    graph = sparse.eye_array(N, format="csr")
    return lift(lambda mu, x: mu.neighbours(graph, lambda y: f(x, p)), mv.Measure(x.T), x)


def in_three_tiles(f, x, p):
    cuts = partial(jax.tree.map, lambda _: Cut(40, N))
    return in_tiles(lambda x: plain(f, x, p), x, cuts, 3, 1, 1.0)


def natively(f, x, p):
    try:
        return in_three_tiles(f, x, p)
    except Unsupported:
        return plain(f, x, p)


class Drifting(mv.Model):
    """The first three coordinates stay. In one step of length 1, the others move by f of them."""

    f: object
    p: jax.Array

    def local_drift(self, t, x):
        return jnp.concatenate([jnp.zeros(3, x.dtype), self.f(x[:3], self.p).ravel()])


def solved(f, x, p):
    shape = jax.eval_shape(f, p, p).shape
    x0 = jnp.concatenate([x, jnp.zeros((np.prod(shape), N), x.dtype)]).T
    sol = mv.solve(Drifting(f, p), x0, t1=1, dt=1, key=KEY, scheme=mv.Euler(), throw=False)
    return sol.final.T[3:].reshape(*shape, N)


# Each takes a program, `(3, N)` particles and the parameter, and must give what `plain` gives.
REWRITES = {
    "layout": lambda f, x, p: vmap_last(lambda x: f(x, p), x, fast_math=False),
    "fast math": lambda f, x, p: with_fast_math(lambda: plain(f, x, p)),
    "singularities": lambda f, x, p: plain(UserFunction("f", f), x, p),
    "hoisting": hoisted,
    "effects": lambda f, x, p: plain(lambda x, p: effects_where(x[0] > 0, lambda: f(x, p)), x, p),
    "pairs": over_pairs,
    "neighbours": over_neighbours,
    "chain": lambda f, x, p: vmap_last(lambda x: UserFunction("f", f)(x, p), x),
    "native": natively,
    "solve": solved,
}


def value(lifted, x, p):
    return {"value": lifted(x, p)}


def forward(lifted, x, p):
    dx, dp = (a.astype(x.dtype) for a in (DX, DP))
    in_x = jax.jvp(lambda x: lifted(x, p), (x,), (dx,))[1]
    return {"jvp in x": in_x, "jvp in p": jax.jvp(lambda p: lifted(x, p), (p,), (dp,))[1]}


def reverse(lifted, x, p):
    out, pull = jax.vjp(lifted, x, p)
    return dict(zip(["vjp in x", "vjp in p"], pull(jnp.full_like(out, WEIGHTS)), strict=True))


def outcomes(rewrite, f, modes, x, p):
    return {k: v for mode in modes for k, v in mode(lambda *at: rewrite(f, *at), x, p).items()}


def modes_of(f, dtype):
    """The modes in which plain JAX takes the program."""
    modes = [value]
    for mode in (forward, reverse):
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            jax.jit(lambda x, p, mode=mode: outcomes(plain, f, [mode], x, p)).lower(
                CALM.astype(dtype), P.astype(dtype)
            )
            modes.append(mode)
    return modes


def rounding_of(program, modes):
    """A function that gives plain JAX's outcomes if each line is off by up to 16 ulps, 8 times."""

    def run(x, p, noise):
        rows = iter(noise)

        def rounded(a):
            if not jnp.issubdtype(jnp.result_type(a), jnp.inexact):
                return a
            return a * next(rows)[: jnp.size(a)].reshape(jnp.shape(a))

        f = program.function(rounded)

        def g(x, p):
            nonlocal rows
            rows = iter(noise)
            return f(rounded(x), rounded(p))

        return outcomes(plain, g, modes, x, p)

    compiled, size = quick_jit(run), (8, len(program.lines) + 2, 20)
    noises = 1 + 16 * np.finfo("f").eps * np.random.default_rng(0).uniform(-1, 1, size).astype("f")
    return lambda x, p: [compiled(x, p, noise) for noise in noises]


def differs(found, true, slack=0):
    found, true = np.asarray(found, float), np.asarray(true, float)
    is_close = abs(found - true) <= 1e-4 * abs(true) + 1e-6 + slack
    return ~np.where(np.isfinite(true), is_close, (found == true) | (np.isnan(found + true)))


def is_promised(name, true):
    """Where an outcome must be JAX's: a value always, and a slope if JAX has one for a number."""
    if name == "value":
        return True
    is_number = np.isfinite(true["value"])
    axes = {"vjp in x": (0, 1), "vjp in p": None}.get(name, ())
    return np.isfinite(true[name]) & is_number.all(axes)


def assert_as_plain(rewrite, program, dtype="float32"):
    MEMORY_MAPS.clear_if_near_limit()
    modes = modes_of(f := program.function(), dtype)
    ours, theirs = (
        quick_jit(lambda x, p, r=r: outcomes(r, f, modes, x, p)) for r in (rewrite, plain)
    )
    rounded = rounding_of(program, modes)
    for x, p in jax.tree.map(lambda a: a.astype(dtype), INPUTS):
        found, true = jax.device_get((ours(x, p), theirs(x, p)))
        for name in true:
            # A slope's terms may cancel where the value's do not.
            slack = 0 if name == "value" else 1e-3 * np.nan_to_num(abs(true[name])) + 1e-5
            wrong = differs(found[name], true[name], slack) & is_promised(name, true)
            if wrong.any() and name != "value":
                # JAX's own loops give a constant a tangent of 0, which an infinity turns to NaN.
                with mv.disable_rewrites():
                    wrong &= np.isfinite(found[name]) | np.isfinite(ours(x, p)[name])
            if wrong.any():  # Where rounding alone would move the answer as far, none is right.
                others = np.array([each[name] for each in rounded(x, p)], float)
                slack = np.where(others == true[name], 0, abs(others - true[name]))
                slack = np.where(np.isnan(others) & np.isnan(true[name]), 0, slack).max(0)
                wrong &= np.isfinite(slack) & (slack < 0.1 * abs(true[name]) + 1e-6)
                wrong &= differs(found[name], true[name], 4 * slack)
            if wrong.any():  # XLA may simplify, as from False × ∞ to 0, where JAX itself does not.
                wrong &= differs(
                    found[name], outcomes(plain, f, modes, *map(jnp.asarray, (x, p)))[name]
                )
            if wrong.any():
                at = tuple(np.argwhere(wrong)[0])
                pytest.fail(
                    f"The {name} at {at} is {found[name][at]}, and JAX gives {true[name][at]}, "
                    f"for x = {x[:, at[-1]]} and p = {p} in\n{program}"
                )


@pytest.mark.parametrize("name", REWRITES)
def test_a_rewrite_gives_plain_jaxs_values_and_slopes(name):
    @for_programs(name, 0.25 if name in {"pairs", "neighbours", "solve"} else 1)
    def check(program):
        # JAX takes no mutable reference inside a custom derivative, which the time loop is.
        assume(name != "solve" or "reference" not in program.source())
        assert_as_plain(REWRITES[name], program)

    check()


@for_programs("float64")
def test_the_chain_in_float64(program):
    with jax.enable_x64():
        assert_as_plain(REWRITES["chain"], program, "float64")


@for_programs("native float64", 0.5)
def test_native_code_in_float64(program):
    with jax.enable_x64():
        assert_as_plain(natively, program, "float64")


@for_programs("overflow", grammar=GATES * 3 + GENTLE, most=4)
def test_a_slope_that_jax_loses_to_overflow_is_that_in_float64(program):
    """Up to ±1.6, these overflow in float32 alone."""
    f, x = program.function(), np.clip(CALM, -1.6, 1.6)

    def run(rewrite, x, p):
        return jax.device_get(
            quick_jit(partial(outcomes, rewrite, f, [value, forward, reverse]))(x, p)
        )

    found, lost = run(REWRITES["chain"], x, P), run(plain, x, P)
    with jax.enable_x64():
        true = run(plain, x.astype(float), P.astype(float))
    agrees = ~differs(found["value"], true["value"]) & np.isfinite(true["value"])
    for name, axes in {"jvp in x": (), "jvp in p": (), "vjp in x": (0, 1)}.items():
        is_new = np.isfinite(found[name] + true[name]) & ~np.isfinite(lost[name]) & agrees.all(axes)
        assert_allclose(found[name][is_new], true[name][is_new], rtol=0.02, atol=2e-3, err_msg=name)


@for_programs("linear", 16, most=2)
def test_what_is_called_linear_is_so(program):
    f = partial(program.function(), p=jnp.asarray(P))
    kind = dependence(f, P)
    assume(kind != Dependence.NONLINEAR)
    a, b, between, zero = (f(jnp.asarray(x)) for x in (P, DP, 3 * P - 2 * DP, 0 * P))
    scale = 1e-5 * np.nan_to_num(np.abs([a, b])).max()
    assert not differs(between, 3 * a - 2 * b, scale)[np.isfinite(a)].any()
    assert kind != Dependence.LINEAR or not np.nan_to_num(zero).any()
    assert kind != Dependence.NONE or np.array_equal(a, b, equal_nan=True)


@for_programs("separated", 2, grammar=GATES + GENTLE, most=3)
def test_a_separated_mean_is_the_plain_one(program):
    f, nodes, weights = program.function(), CALM[0] / 2, np.abs(WEIGHTS[0]) / N

    def of_mark(z, p):
        return UserFunction("jump", f)(jnp.sin(z) * np.float32([1, -2, 0.5]), p)

    def separated(p):
        jaxpr = FlatJaxpr.of(lambda z: of_mark(z, p), nodes[0])
        return separated_mean(jaxpr, [p], nodes, weights)

    def summed(p):
        return (jax.vmap(of_mark, (0, None), -1)(nodes, p) * weights).sum(-1)

    try:
        found, true = quick_jit(lambda p: [jax.jvp(g, (p,), (DP,)) for g in (separated, summed)])(P)
    except NotSeparable:
        reject()
    for own, plain_one in zip(found, true, strict=True):
        scale = 1e-4 * np.abs(np.nan_to_num(plain_one, posinf=0, neginf=0)).max()
        assert not differs(own, plain_one, scale)[np.isfinite(true[0] + plain_one)].any()


def program_of(templates, seed):
    """Each of the templates twice, on the program's own arguments."""
    choose = random.Random(seed).choice
    lines = [Program.of([template], choose).lines[0] for template in templates * 2]
    return Program(tuple((f"{name[0]}{k}_", line) for k, (name, line) in enumerate(lines)))


def is_native(template):
    try:
        jax.eval_shape(partial(in_three_tiles, program_of([template], 0).function()), CALM, P)
    except Unsupported:
        return False
    return True


@pytest.mark.long
@pytest.mark.parametrize("first", range(0, len(GRAMMAR), 8))
def test_every_template_goes_through_the_whole_chain(first):
    assert_as_plain(REWRITES["chain"], program_of(GRAMMAR[first : first + 8], first))


@pytest.mark.long
@pytest.mark.parametrize("first", range(0, len(GRAMMAR), 16))
def test_every_template_that_native_code_takes(first):
    if templates := [*filter(is_native, GRAMMAR[first : first + 16])]:
        assert_as_plain(in_three_tiles, program_of(templates, 0))
