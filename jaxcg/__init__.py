"""Nonlinear conjugate gradient minimisation for JAX."""

from jaxcg import beta, linesearch, methods, plot, precondition, restart
from jaxcg._batch import minimize_batch
from jaxcg._implicit import Implicit
from jaxcg._method import Method
from jaxcg._minimize import minimize
from jaxcg._optax import conjugate_gradient, scale_by_conjugate_gradient
from jaxcg._result import Result
from jaxcg._scipy import scipy_method
from jaxcg._state import State
from jaxcg._status import Status
from jaxcg._unrolled import Unrolled

__all__ = [
    "Implicit",
    "Method",
    "Result",
    "State",
    "Status",
    "Unrolled",
    "beta",
    "conjugate_gradient",
    "linesearch",
    "methods",
    "minimize",
    "minimize_batch",
    "plot",
    "precondition",
    "restart",
    "scale_by_conjugate_gradient",
    "scipy_method",
]
