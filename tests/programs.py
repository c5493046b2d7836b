"""Random programs of the kind that users write, for comparing the engine with plain JAX.

A program is a function `f(x, p)` of one particle and a shared parameter, both `(3,)`. It is a few
assignments, each from a template in `GRAMMAR`, and returns those that nothing else reads.
"""

import dataclasses
import re
from random import Random

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy import linalg, special

# A template gives a value of one kind, and $k stands for an earlier value of the kind k:
# s is a scalar, v a vector, m a matrix, w a vector of 20, b and i a vector of booleans and of
# integers, c a complex vector, and k a key.
_TEMPLATES = {
    "s": """
        $v[0]; $v[-1]; $v[$i[0] % 3]; $v[jnp.argmax($v)]; $m[1, 2]; $w[7]; $s * $s; $s - $s
        $v.sum(); $v.prod(); $v.max(); $v.min(); $v.mean(); $v.var(); $m.sum(); $w.sum()
        jnp.median($v); $v @ $v; jnp.linalg.norm($v); jnp.trace($m); jnp.linalg.det($m)
        special.logsumexp($v); jnp.sum($v, where=$b); $v[:0].sum() + $s; jnp.nansum($v)
        jnp.where($b[0], $s, 2.0); jnp.exp($s); jnp.log($s); jnp.sin($s); $s / $s
        jax.grad(lambda y: y**4 / 4 - y**2 / 2 + $s * y)($s)
        jax.grad(jax.grad(lambda y: jnp.cos(y) * y + $s * y))($s)
        jnp.interp($s, jnp.array([-1.0, 0.5, 2.0]), $v); jnp.polyval($v, $s)
        lax.custom_root(lambda y: y + y**3 - jnp.tanh($s), 0.0, newton, lambda g, y: y / g(1.0))
        jax.random.normal($k) * $s; $i.sum() * $s; jnp.vdot($c, $c).real
    """,
    "v": """
        $v + $v; $v - $s; $v * $v; $s * $v; $v / $v; 1 / $v; $s / $v; -$v; abs($v); $v * 1e20
        $v**2; $v**3; $v**-2; $v**2.0; $v**-1.0; $v**0.5; abs($v)**1.5; abs($v)**$s; 2.0**$v
        jnp.sqrt($v); jnp.sqrt(jnp.maximum($v, 0)); jnp.cbrt($v); lax.rsqrt($v); jnp.square($v)
        jnp.exp($v); jnp.expm1($v); jnp.exp2($v); jnp.log($v); jnp.log1p($v); jnp.log2($v)
        jnp.sin($v); jnp.cos($v); jnp.tan($v); jnp.tanh($v); jnp.sinh($v); 1 / jnp.cosh($v)
        jnp.arcsin($v); jnp.arccos($v); jnp.arctan($v); jnp.arctan2($v, $s); jnp.arcsinh($v)
        jnp.hypot($v, $v); jnp.sinc($v); jnp.logaddexp($v, $s); jnp.sign($v); jnp.floor($v)
        jnp.round($v); $v % 2.5; jnp.maximum($v, $s); jnp.minimum($v, $v); jnp.clip($v, -1, $s)
        lax.clamp(-0.5, $v, 0.5); jnp.nan_to_num($v, posinf=1.0, neginf=-1.0); jnp.heaviside($v, 1)
        jnp.ldexp($v, $i); ($v.astype(jnp.float16) > 0.3) + $v; lax.stop_gradient($v) * $v
        special.erf($v); special.erfc($v); special.erfinv($v); special.gammaln($v)
        special.digamma($v); special.i0e($v); special.ndtr($v); special.xlogy($v, $v)
        jax.nn.sigmoid($v); jax.nn.relu($v); jax.nn.softplus($v); jax.nn.softmax($v)
        jax.nn.gelu($v); jax.nn.elu($v)

        jnp.where($b, $v, $v); jnp.where($b[1], $v, 0); jnp.select([$b, $b], [$v, $v], $s)
        jnp.where($v > 0, jnp.log($v), 0); jnp.where($b, $v / $v, $s); jnp.where($b, 0, $v**-1.5)
        $s / (1 + jnp.exp(-$v / 0.01)); jnp.where($b, $s / (1 + jnp.exp(50 * $v)), 0)
        jnp.where($b, jnp.minimum($v, jnp.exp(60 * $v)), 1); jnp.exp(-jnp.exp(40 * $v))
        jnp.where($b, jnp.log(1 + jnp.exp(40 * $v)), $v); jnp.where($b, jnp.arctan(1 / $v), 0)
        jnp.piecewise($v, [$b], [jnp.sin, jnp.sqrt]); lax.select_n($i % 3, $v, $v, $v)

        jnp.array([$s, 2.0, $s]); jnp.stack([*$v][::-1]); jnp.concatenate([$v[1:], $v[:1]])
        jnp.full(3, $s); $v[::-1]; jnp.roll($v, 1); jnp.roll($v, $i[0]); jnp.tile($v[:1], 3)
        jnp.repeat($v, 2)[1:4]; jnp.pad($v[::2], (1, 0), constant_values=$s)
        lax.pad($v[:2], $s, [(0, 0, 1)]); lax.pad($v, $s, [(-1, 1, 0)]); jnp.diff($v, append=$s)
        jnp.hstack(jnp.split($v, [1])[::-1]); $v[np.array([2, 2, 0])]; $v[$i % 3]; $w[$i % 20]
        jnp.take($v, $i, mode="clip"); lax.dynamic_slice($w, [$i[0]], [3]); $w[2:11:3]
        lax.dynamic_update_slice($v, $v[:2], [$i[0]]); lax.dynamic_update_slice($v, $v[:1], [2])
        $m[0]; $m[:, 1]; jnp.diag($m); $m.reshape(9, order="F")[2:5]; $m[np.arange(3), $i % 3]

        $v.at[1].set($s); $v.at[:2].set($v[1:]); $v.at[$i[0] % 3].set(1.5); $v.at[0].add($s)
        $v.at[np.array([0, 0, 2])].add($v); $v.at[$i].add($v, mode="drop"); $v.at[2].subtract($s)
        $v.at[1].multiply($s); $v.at[0].divide($s); $v.at[2].power(2.0); $v.at[1].min($s)
        $v.at[np.array([0, 0])].max($v[1:]); $v.at[1].apply(jnp.tanh); $v.at[1:].apply(jnp.exp)
        $v.at[np.array([1, 7])].set($v[:2], mode="drop"); $v.at[7].add($s, mode="clip")
        $v.at[np.array([0, 9, 1])].get(mode="fill", fill_value=4.0); $v.at[$i].get(mode="fill")
        jax.ops.segment_sum($v, $i % 3, 3)

        jnp.sort($v); jnp.cumsum($v); jnp.cumprod($v); lax.cummax($v); lax.top_k($w, 3)[0]
        $m.sum(0); $m.prod(1); $m.max(1); $m @ $v; $v @ $m; A @ $v; $w @ WIDE; jnp.cross($v, $v)
        jnp.einsum("ij,ij->i", $m, $m); jnp.convolve($v, $v, "same")
        jnp.linalg.solve(definite($m), $v); jnp.linalg.eigvalsh(definite($m))
        linalg.solve_triangular(definite($m), $v); $c.real; $c.imag; abs($c); jnp.angle($c)
        $i * jnp.nan_to_num($v); $b * jnp.nan_to_num($v); $i / 2; $v ** ($i % 3)
        $v + jax.random.uniform($k, (3,))

        lax.cond($b[0], jnp.sin, jnp.negative, $v); lax.cond($s > 0, lambda: $v * $s, lambda: $v)
        lax.switch($i[0], [jnp.cos, jnp.sqrt, lambda y: y * $s], $v)
        lax.scan(lambda c, row: (c * row + $v, None), jnp.ones(3), A)[0]
        lax.scan(lambda c, row: (jnp.sin(c) + row, None), $v, $m, reverse=True)[0]
        lax.scan(lambda c, y: (c + y, c * y), $s, $v)[1]; lax.map(lambda y: y * $s, $v)
        lax.scan(lambda c, _: ((c[1], c[0] * $s), None), ($v, $v), length=3)[0][0]
        lax.fori_loop(0, 3, lambda j, c: c + $v[j], $v); lax.associative_scan(jnp.add, $v)
        lax.while_loop(lambda c: c[0] < $i[0] % 4, lambda c: (c[0] + 1, c[1] / 2), (0, $v))[1]
        jax.jit(lambda y: y * $s + 1)($v); jax.vmap(lambda y: y * $s - y**2)($v)
        jax.checkpoint(lambda y: jnp.array([y[2], $s, jnp.sin(y[0])]))($v)

        jax.grad(lambda y: jnp.sum(y**4 / 4 - y**2 / 2 + $s * y))($v)
        jax.grad(lambda y: y[0] * y[1] + jnp.cos(y[2] - y[0]) + y @ $v)($v)
        jax.jvp(lambda y: jnp.tanh(y) * y.sum(), ($v,), ($v,))[1]
        halved_slope($v); clipped_slope($v); jax.grad(lambda y: clipped_slope(y) @ y)($v)
        jax.custom_batching.sequential_vmap(jnp.cos)($v); cube_p.bind($v); FALSE_SINE.bind($v)
        jax.pure_callback(np.negative, jax.typeof($v), $v, vmap_method="expand_dims")
        eqx.error_if($v, $s == 0.123456, "It never is."); logged($v); through_a_reference($v)
    """,
    "m": """
        jnp.outer($v, $v); jnp.diag($v); jnp.stack([$v, $v, $v], 1); $m.T; $m @ $m; $m * $v
        $v[:, None] - $v; jnp.array([[$s, 1.0, 0.0], [0.0, $s, $s], [*$v]]); jnp.tril($m)
        $m.at[0, 1].set($s); $m.at[:, 2].add($v); $m.at[1].apply(jnp.sin); $w[:9].reshape(3, 3)
        jnp.linalg.inv(definite($m)); jnp.linalg.cholesky(definite($m)); jnp.tanh($m)
        jax.jacfwd(lambda y: jnp.sin(y) * y[0] + $s * y)($v); jax.jacrev(lambda y: y * y[::-1])($v)
        jax.hessian(lambda y: y.prod() + $s * (y @ y))($v); jnp.where($b, 1 / $m, 0)
    """,
    "w": """
        WIDE @ $v; jnp.resize($v, 20); jnp.tanh($w); $w * $s; $w.at[3:6].set($v); jnp.sort($w)
        jnp.linspace($s, $s, 20); jnp.concatenate([$m.ravel(), $w[:11]]); jnp.sin($w)
    """,
    "b": """
        $v > 0; $v < $v; $v == 0; $v >= $s; ~$b; $b & $b; $b ^ $b[0]; jnp.isfinite($v)
        jnp.array([$b.all(), True, $b.any()]); $i % 2 == 0; $b.at[0].set($s > 1); $b[::-1]
        jax.random.bernoulli($k, 0.5, (3,)); $b[np.array([1, 1, 0])]
    """,
    "i": """
        jnp.clip(jnp.nan_to_num($v), -9, 9).astype(int); jnp.argsort($v); $b.astype(int); $i + $i
        $i // 2; $i << 1; $i & $i; jnp.searchsorted(jnp.arange(-2.0, 3), $v); $i.at[1].add($i[0])
        jnp.array([$i[2], 1, $b.sum()]); $i[np.array([2, 0, 0])]; jnp.where($b, $i, -1)
        jax.random.randint($k, (3,), -1, 4); jnp.nonzero($b, size=3)[0]; jnp.pad($i[1:], (0, 1))
    """,
    "c": """
        $v + 1j * $v; jnp.exp(1j * $v); $c * $c; jnp.conj($c); $c / (2 + 1j); jnp.fft.fft($v)
        jnp.array([$c[1], 1j, $s]); $c.at[0].add($s); jnp.where($b, $c, 0); A @ $c; $c - $c.sum()
    """,
    "k": """
        jax.random.fold_in($k, $i[0]); jax.random.split($k)[1]; jax.random.key($i[1])
        jnp.stack([$k, $k])[$i[0] % 2]; lax.select($b[0], $k, $k); jnp.stack([$k, $k])[1]
    """,
}
GRAMMAR = [
    (kind, template.strip())
    for kind, text in _TEMPLATES.items()
    for template in re.split("[;\n]", text)
    if template.strip()
]

# Each kind starts with a value that the particles share, one that was built entry by entry, and one
# that was not.
_START = {
    "s": ["p[0]", "x[1]"],
    "v": ["p", "jnp.array([x[2], p[1], -x[0]])", "x"],
    "m": ["A * p", "jnp.array([x, p, x[::-1]])", "A * x"],
    "w": ["WIDE @ p", "WIDE[:, 0] * x[0]"],
    "b": ["p > 0", "jnp.array([x[1] > 0, True, x[2] < 1])", "x > 0"],
    "i": ["jnp.array([2, 0, 1])", "jnp.array([x[0] > 0, 2, 1])", "(x > 0) + 2 * (x > 1)"],
    "c": ["p + 1j", "lax.complex(x, x[::-1])"],
    "k": ["jax.random.key(0)", "jax.random.key((x[0] > 0).astype(int))"],
}
_AS_VECTOR = {
    "s": "jnp.full(3, {})",
    "v": "{}",
    "m": "*{}",
    "w": "{}[::7]",
    "b": "1.0 * {}",
    "i": "1.0 * {}",
    "c": "{0}.real, {0}.imag",
    "k": "jax.random.uniform({}, (3,), 'float32')",
}


@dataclasses.dataclass(frozen=True)
class Program:
    """`lines` are pairs of a name and an expression. The names' first letters are their kinds."""

    lines: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, templates, choose):
        """The templates in order, where `choose(options)` picks each operand, the newest first."""
        known = {kind: [f"({each})" for each in start] for kind, start in _START.items()}
        lines = []
        for kind, template in templates:
            expression = re.sub(r"\$(\w)", lambda hole: choose(known[hole[1]][::-1]), template)
            lines.append((name := f"{kind}{len(lines)}_", expression))
            known[kind] += [name] * 3
        return cls(tuple(lines))

    def source(self, each="{}"):
        read = " ".join(expression for _, expression in self.lines)
        results = [_AS_VECTOR[name[0]].format(name) for name, _ in self.lines if name not in read]
        body = [f"{name} = {each.format(expression)}" for name, expression in self.lines]
        return "\n    ".join(["def f(x, p):", *body, f"return jnp.stack([{', '.join(results)}])"])

    def function(self, rounded=None):
        """`f`, in which each line's value goes through `rounded` if that is given."""
        scope = globals() | {"rounded": rounded}
        exec(self.source("rounded({})" if rounded else "{}"), scope)
        return scope["f"]

    def __repr__(self):
        return self.source()


@st.composite
def programs(draw, grammar=GRAMMAR, most=6, seeds=None):
    """Programs of up to `most` lines. With a list of `seeds`, there is just one for each."""
    if seeds is None:
        random = draw(st.randoms(use_true_random=True))
    else:
        random = Random(draw(st.sampled_from(seeds)))
    templates = random.choices(grammar, k=random.randint(2, most))
    return Program.of(templates, random.choice)


A = np.random.default_rng(1).normal(size=(3, 3)).astype("float32")
WIDE = np.random.default_rng(2).normal(size=(20, 3)).astype("float32")


def definite(m):
    return jnp.tanh(m) @ jnp.tanh(m).T + jnp.diag(jnp.array([1.0, 4.0, 16.0], m.dtype))


def newton(f, y):
    return lax.fori_loop(0, 8, lambda _, y: y - f(y) / jax.grad(f)(y), y)


@jax.custom_jvp
def halved_slope(y):
    return jnp.sin(y)


halved_slope.defjvp(lambda primals, tangents: (halved_slope(*primals), tangents[0] / 2))


@jax.custom_vjp
def clipped_slope(y):
    return 3 * y


clipped_slope.defvjp(lambda y: (3 * y, y), lambda y, ct: (jnp.clip(y, -1, 1) * ct,))


def logged(y):
    jax.debug.callback(lambda: None)
    return lax.cond(y[0] > 0, lambda: jax.debug.callback(lambda: None) or 2 * y, lambda: y)


def through_a_reference(y):
    reference = jax.new_ref(y)
    reference[0] = 2 * y[1]
    return jax.freeze(reference)


def users_primitive(name, f):
    """An elementwise primitive, as a user would define one."""
    primitive = Primitive(name)
    primitive.def_impl(f)
    primitive.def_abstract_eval(lambda y: y)
    mlir.register_lowering(primitive, mlir.lower_fun(f, False))
    ad.primitive_jvps[primitive] = lambda primals, tangents: jax.jvp(f, primals, tangents)
    batching.defvectorized(primitive)
    return primitive


cube_p = users_primitive("cube", lambda y: y * y * y)
FALSE_SINE = users_primitive("sin", lambda y: y + 1)

__all__ = ["eqx", "linalg", "special"]  # The templates use them.
