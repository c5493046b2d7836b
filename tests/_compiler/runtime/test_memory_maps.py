"""A process that compiles more than Linux has mappings for."""

from pathlib import Path

import pytest
from support import python

LIMIT = Path("/proc/sys/vm/max_map_count")
CODE = f"""
import mmap, pathlib, jax, numpy as np
from mvjax._compiler.runtime.jit import filter_jit

multiples = filter_jit(lambda x: [k * x for k in range(2, 22)])
multiples(np.ones(1))
used = pathlib.Path("/proc/self/maps").read_text().count("\\n")
free = int(pathlib.Path("{LIMIT}").read_text()) - used
held = [mmap.mmap(-1, 4096) for _ in range(free - 3000)]
print(sum(float(multiples(np.ones(n))[0].sum()) for n in range(2, 62)))
"""


@pytest.mark.skipif(not LIMIT.exists() or int(LIMIT.read_text()) > 2**16, reason="No tight limit.")
@pytest.mark.long
@pytest.mark.optimised  # Under --fast-compile a program takes far fewer mappings.
def test_compiled_code_is_dropped_before_xla_would_crash():
    assert float(python(CODE)) == 2 * sum(range(2, 62))
