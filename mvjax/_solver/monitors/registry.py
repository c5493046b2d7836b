"""The list of all monitors. A result stores one row for each, so add new ones at the end."""

from mvjax._solver.monitors.ancestry import AncestryMonitor
from mvjax._solver.monitors.batches import BatchesMonitor
from mvjax._solver.monitors.clock import ClockMonitor
from mvjax._solver.monitors.compensator import CompensatorMonitor
from mvjax._solver.monitors.cutoff import CutoffMonitor
from mvjax._solver.monitors.discontinuity import DiscontinuityMonitor
from mvjax._solver.monitors.forces import MeshMonitor, RadiusMonitor
from mvjax._solver.monitors.frozen_jumps import FrozenJumpsMonitor
from mvjax._solver.monitors.index import IndexMonitor
from mvjax._solver.monitors.monitor import Monitor
from mvjax._solver.monitors.rounding import RoundingMonitor
from mvjax._solver.monitors.seams import PeriodMonitor, SeamMonitor
from mvjax._solver.monitors.start import StartMonitor
from mvjax._solver.monitors.step_bias import StepMonitor
from mvjax._solver.monitors.stiffness import StiffnessMonitor
from mvjax._solver.monitors.table import TableMonitor
from mvjax._solver.monitors.taming import TamingMonitor
from mvjax._solver.monitors.velocity import VelocityMonitor
from mvjax._solver.monitors.walls import WallsMonitor

MONITORS: tuple[Monitor, ...] = (
    TamingMonitor(),
    StiffnessMonitor(),
    RoundingMonitor(),
    StartMonitor(),
    ClockMonitor(),
    CompensatorMonitor(),
    CutoffMonitor(),
    BatchesMonitor(),
    MeshMonitor(),
    IndexMonitor(),
    RadiusMonitor(),
    WallsMonitor(),
    FrozenJumpsMonitor(),
    VelocityMonitor(),
    SeamMonitor(),
    PeriodMonitor(),
    DiscontinuityMonitor(),
    StepMonitor(),
    TableMonitor(),
    AncestryMonitor(),
)
