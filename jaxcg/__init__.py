"""Nonlinear conjugate gradient minimisation for JAX."""

from jaxcg import beta, linesearch, precondition, restart
from jaxcg._implicit import Implicit
from jaxcg._method import Method
from jaxcg._minimize import minimize
from jaxcg._result import Result
from jaxcg._state import State
from jaxcg._status import Status
from jaxcg._unrolled import Unrolled
