"""The curves through which a kernel may see an input, one in each file."""

from palm._model.curves.curve import Curve
from palm._model.curves.sinusoid import Sinusoid
from palm._model.curves.warp import Warp

CURVES: dict[str, type[Curve]] = {kind.name: kind for kind in (Sinusoid, Warp)}

__all__ = ["CURVES", "Curve", "Sinusoid", "Warp"]
