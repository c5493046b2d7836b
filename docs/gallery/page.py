"""The gallery's text, from the models' own source."""

import inspect
import re
import textwrap

from docs.gallery import finance, neurons, populations, swarms, wells

GROUPS = {
    "Particles in wells": wells.SCENES,
    "Oscillators and neurons": neurons.SCENES,
    "Prices and banks": finance.SCENES,
    "Swarms and fluids": swarms.SCENES,
    "Populations": populations.SCENES,
}
INTRODUCTION = """# Gallery

Every model in `mv.models` is on this page, with its equation, a picture, a known answer that it
meets, and its code. They are written as you would write yours, so any of them is a place to start.
Each knows a start of its own:

```python
import jax, mvjax as mv

model = mv.models.Kuramoto(coupling=2.0)
sol = mv.solve(model, model.initial_law(), n=20_000, t1=10, dt=2**-7, key=jax.random.key(0))
print(f"order parameter {abs(jax.numpy.exp(1j * sol.final).mean()):.2f}")
```

```text
order parameter 0.83
```

A prime marks another particle, so E′ is the mean over the others. `make gallery` writes this page
from the scripts in `docs/gallery/`, and fails if a model misses its known answer.
"""


def code_of(kind):
    """The class without its docstring, and the helpers in its file."""
    source = inspect.getsource(inspect.getmodule(kind))
    code = source[re.search(r"^(class|def) ", source, re.MULTILINE).start() :]
    return re.sub(r'(class .*\n)    """(?s:.*?)"""\n\n', r"\1", code)


def section(kind, scene):
    name, (summary, equation, *facts) = kind.__name__, inspect.getdoc(kind).split("\n\n")
    check = f"**Check:** {scene.quantity} is {scene.known:.6g}. The run gives {scene.found:.4g}."
    paragraphs = [
        f"### {name}",
        textwrap.fill(f"{summary} {inspect.getdoc(inspect.getmodule(kind))}", 100),
        equation,
        *facts,
        f"![{name}](gallery/{name}.png)",
        f"*{scene.caption}*",
        textwrap.fill(check, 100),
        f"```py\n{code_of(kind)}```",
    ]
    return "\n\n".join(paragraphs) + "\n"


def page(scenes):
    parts = [INTRODUCTION]
    for title, group in GROUPS.items():
        parts += [f"## {title}\n", *(section(kind, scenes[kind]) for kind in group)]
    return "\n".join(parts)
