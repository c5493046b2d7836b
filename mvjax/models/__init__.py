"""Built-in models, each with its equation, its source and its known answers.

They are written as users write theirs. The engine gives them no special treatment.
"""

from mvjax.models.burgers import Burgers
from mvjax.models.consensus_optimisation import ConsensusOptimisation
from mvjax.models.cucker_smale import CuckerSmale
from mvjax.models.default_contagion import DefaultContagion
from mvjax.models.delayed_inhibition import DelayedInhibition
from mvjax.models.desai_zwanzig import DesaiZwanzig
from mvjax.models.example1 import Example1
from mvjax.models.example2 import Example2
from mvjax.models.example3 import Example3
from mvjax.models.fitzhugh_nagumo import FitzHughNagumo
from mvjax.models.fleming_viot import FlemingViot
from mvjax.models.granular_media import GranularMedia
from mvjax.models.integrate_and_fire import IntegrateAndFire
from mvjax.models.interbank import Interbank
from mvjax.models.keller_segel import KellerSegel
from mvjax.models.kuramoto import Kuramoto
from mvjax.models.local_stochastic_volatility import LocalStochasticVolatility
from mvjax.models.mean_field_ou import MeanFieldOU
from mvjax.models.merton import Merton
from mvjax.models.point_vortices import PointVortices
from mvjax.models.random_kuramoto import RandomKuramoto
from mvjax.models.run_and_tumble import RunAndTumble
from mvjax.models.sir import SIR
from mvjax.models.spiking_neurons import SpikingNeurons
from mvjax.models.vicsek import Vicsek

__all__ = [
    "SIR",
    "Burgers",
    "ConsensusOptimisation",
    "CuckerSmale",
    "DefaultContagion",
    "DelayedInhibition",
    "DesaiZwanzig",
    "Example1",
    "Example2",
    "Example3",
    "FitzHughNagumo",
    "FlemingViot",
    "GranularMedia",
    "IntegrateAndFire",
    "Interbank",
    "KellerSegel",
    "Kuramoto",
    "LocalStochasticVolatility",
    "MeanFieldOU",
    "Merton",
    "PointVortices",
    "RandomKuramoto",
    "RunAndTumble",
    "SpikingNeurons",
    "Vicsek",
]
