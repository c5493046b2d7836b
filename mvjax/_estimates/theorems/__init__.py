"""The paper's assumptions, and the theorems that follow from them.

`ratios` states each assumption, `search` looks for its worst case, and `theorems` is arithmetic on
the constants found. A search can refute an assumption, with a witness. It never proves one.
"""

from mvjax._estimates.theorems.assumptions import check_assumptions
from mvjax._estimates.theorems.theorems import AssumptionReport

__all__ = ["AssumptionReport", "check_assumptions"]
