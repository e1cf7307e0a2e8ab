"""Every bound, in the order of asking. A new one is a `Relaxator`, and a line here."""

from palm._bounds.forms.composed import Lagrangian, TangentPlanes
from palm._bounds.forms.implied import ImpliedBound
from palm._bounds.forms.lone import ClosedForms, Exponential, InFeatures
from palm._bounds.forms.remainder import SumsAndRest
from palm._bounds.forms.sparse import SparseLagrangian
from palm._bounds.forms.thinning import Thinning
from palm._bounds.relaxator import Relaxator
from palm._bounds.spectral.tree import SpectralTree
from palm._bounds.spectral.whole import WholeBox
from palm._bounds.uncertainty.kriging_dual import KrigingDual
from palm._bounds.uncertainty.kriging_floor import KrigingFloor
from palm._bounds.uncertainty.whole import WholePosterior

RELAXATORS: tuple[type[Relaxator], ...] = (
    SparseLagrangian,
    ClosedForms,
    Exponential,
    InFeatures,
    Thinning,
    KrigingDual,
    TangentPlanes,
    Lagrangian,
    ImpliedBound,
    WholeBox,
    SumsAndRest,
    SpectralTree,
    WholePosterior,
    KrigingFloor,
)
