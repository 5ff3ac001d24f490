"""`result.hess_inv`, which BFGS gives as an array and L-BFGS-B as an operator."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcg._core.state import State
from jaxcg.precondition._dense import Matrix


class InverseHessian(np.ndarray):
    """An array that has the operator's methods too."""

    def todense(self) -> np.ndarray:
        return np.array(self)

    def matvec(self, v: Any) -> np.ndarray:
        return np.asarray(self) @ v

    matmat = matvec


def inverse_hessian(state: State, pairs: Iterable[Any]) -> Any:
    """The run's own matrix if it has one, or else that of L-BFGS from these `pairs` of s and y."""
    from scipy.optimize import LbfgsInvHessProduct

    if isinstance(matrix := getattr(state.pairs, "inner", None), Matrix):
        scales = np.asarray(state.pairs.scales)
        return (scales[:, None] * np.asarray(matrix.inverse) * scales).view(InverseHessian)
    usable = [(s, y) for s, y in pairs if s @ y > 0]
    return LbfgsInvHessProduct(*np.reshape(usable, (-1, 2, state.x.size)).swapaxes(0, 1))
