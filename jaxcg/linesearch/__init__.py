"""Line searches, which choose the step along `φ(α) = f(x + α d)`.

A search is a branch-free state machine on scalars. `LineSearch` says how to write one.
"""

from jaxcg.linesearch._armijo import Armijo, GrippoLucidi, SimplifiedArmijo
from jaxcg.linesearch._line import Line, LineSearch, Search, Trial
from jaxcg.linesearch._wolfe import GeneralizedWolfe, StrongWolfe, TwoStage, WeakWolfe

__all__ = [
    "Armijo",
    "GeneralizedWolfe",
    "GrippoLucidi",
    "Line",
    "LineSearch",
    "Search",
    "SimplifiedArmijo",
    "StrongWolfe",
    "Trial",
    "TwoStage",
    "WeakWolfe",
]
