"""What to tell a user who asks `mu` for a method that it lacks."""

import difflib

_INSTEAD = {
    "average": "mu.mean()",
    "covariance": "mu.cov()",
    "max": "mu.particles.max(axis=0)",
    "median": "mu.quantile(0.5)",
    "min": "mu.particles.min(axis=0)",
    "moment": "mu.expect(lambda y: y**k)",
    "size": "mu.n",
    "std": "jnp.sqrt(mu.var())",
    "sum": "mu.n * mu.mean()",
    "variance": "mu.var()",
    "x": "mu.particles",
}


def no_such_method(name: str, measure: type) -> str:
    names = sorted(each for each in vars(measure) if not each.startswith("_"))
    close = [f"mu.{each}" for each in difflib.get_close_matches(name, names, 1, 0.7)]
    instead = _INSTEAD.get(name) or next(iter(close), None)
    advice = f"Write {instead}." if instead else "mu.expect(f) is the mean of any function."
    return f"mu has no {name!r}. {advice} It has {', '.join(names)}."
