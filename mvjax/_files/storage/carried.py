"""How the values that a run carries are named in files."""

from mvjax._base.trees import named_leaves
from mvjax._equation.measure import Carried

_STORED_AS = {"hits": "hit"}  # Format 2 has this spelling. Any other name is stored as it is.


def stored_name(name: str) -> str:
    return _STORED_AS.get(name, name)


def array_names(carried: Carried) -> list[str]:
    """A name for each leaf in a checkpoint, such as `hit_time`, in the order of the leaves."""
    names = []
    for prefix, part in zip(("", "system"), carried, strict=True):
        for name, tree in sorted(part.items()):
            paths = [(prefix, stored_name(name), leaf) for leaf in named_leaves(tree)]
            names += ["_".join(filter(None, path)) for path in paths]
    return names
