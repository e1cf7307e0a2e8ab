"""The smooth functions of one argument, one in each file."""

from palm._algebra.functions.exp import EXP, Exp
from palm._algebra.functions.function import Function
from palm._algebra.functions.log import LOG
from palm._algebra.functions.power import Power

__all__ = ["EXP", "LOG", "Exp", "Function", "Power"]
