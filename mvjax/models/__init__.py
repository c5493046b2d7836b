"""Built-in models, each with its equation, its source and its known answers.

They are written as users write theirs. The engine gives them no special treatment.
"""

from mvjax.models.burgers import Burgers
from mvjax.models.cucker_smale import CuckerSmale
from mvjax.models.desai_zwanzig import DesaiZwanzig
from mvjax.models.example1 import Example1
from mvjax.models.example2 import Example2
from mvjax.models.example3 import Example3
from mvjax.models.fitzhugh_nagumo import FitzHughNagumo
from mvjax.models.granular_media import GranularMedia
from mvjax.models.interbank import Interbank
from mvjax.models.kuramoto import Kuramoto
from mvjax.models.mean_field_ou import MeanFieldOU
from mvjax.models.merton import Merton
from mvjax.models.spiking_neurons import SpikingNeurons

__all__ = [
    "Burgers",
    "CuckerSmale",
    "DesaiZwanzig",
    "Example1",
    "Example2",
    "Example3",
    "FitzHughNagumo",
    "GranularMedia",
    "Interbank",
    "Kuramoto",
    "MeanFieldOU",
    "Merton",
    "SpikingNeurons",
]
