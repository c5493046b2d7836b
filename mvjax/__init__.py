"""McKean-Vlasov SDEs with Lévy jumps and superlinear drift, in JAX."""

import lazy_loader as _lazy

# The names are listed in __init__.pyi. They load at first use, so `mvjax --help` needs no JAX.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
