"""Nonlinear conjugate gradient minimisation for JAX."""

from jaxcg import _pickles, beta, linesearch, methods, plot, precondition, restart
from jaxcg._adapters.batch import minimize_batch
from jaxcg._adapters.optax.cache import value_and_grad_from_state
from jaxcg._adapters.optax.direction import scale_by_conjugate_gradient
from jaxcg._adapters.optax.optimizer import conjugate_gradient, optimizer
from jaxcg._adapters.scipy.method import scipy_method
from jaxcg._core.state import State
from jaxcg._core.status import Status
from jaxcg._derivatives.implicit import Implicit
from jaxcg._derivatives.unrolled import Unrolled
from jaxcg._solve.errors import covariance, standard_errors
from jaxcg._solve.intervals import intervals
from jaxcg._solve.method import Method
from jaxcg._solve.minimize import least_squares, minimize
from jaxcg._solve.result import Result
from jaxcg._solve.squares import SumOfSquares

__version__ = "0.4.0"

_pickles.register_old_names()

__all__ = [
    "Implicit",
    "Method",
    "Result",
    "State",
    "Status",
    "SumOfSquares",
    "Unrolled",
    "beta",
    "conjugate_gradient",
    "covariance",
    "intervals",
    "least_squares",
    "linesearch",
    "methods",
    "minimize",
    "minimize_batch",
    "optimizer",
    "plot",
    "precondition",
    "restart",
    "scale_by_conjugate_gradient",
    "scipy_method",
    "standard_errors",
    "value_and_grad_from_state",
]
