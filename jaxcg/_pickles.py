"""The names under which release 0.1 pickled its objects, so that those pickles still load."""

import sys
import types
from typing import Any

from jaxcg import precondition
from jaxcg._adapters import batch
from jaxcg._adapters.optax import state as optax_state
from jaxcg._adapters.optax.direction import scale_by_conjugate_gradient
from jaxcg._adapters.optax.optimizer import conjugate_gradient
from jaxcg._adapters.scipy.method import scipy_method
from jaxcg._base import part, products
from jaxcg._core import state, status
from jaxcg._derivatives import implicit, unrolled
from jaxcg._solve import history, method, minimize, result
from jaxcg.precondition._two_loop import Pairs

_OLD_MODULES: dict[str, dict[str, Any]] = {
    "_batch": {"minimize_batch": batch.minimize_batch},
    "_direction": {"Move": state.Step},
    "_history": {"History": history.History},
    "_implicit": {"Implicit": implicit.Implicit},
    "_method": {"Method": method.Method},
    "_minimize": {"minimize": minimize.minimize},
    "_optax": {
        "Bearing": optax_state.LastDirection,
        "ConjugateGradientState": optax_state.ConjugateGradientState,
        "ScaleByConjugateGradientState": optax_state.ScaleByConjugateGradientState,
        "conjugate_gradient": conjugate_gradient,
        "scale_by_conjugate_gradient": scale_by_conjugate_gradient,
    },
    "_part": {"Opaque": part.Opaque},
    "_products": {"Products": products.Products},
    "_result": {"Result": result.Result},
    "_scipy": {"scipy_method": scipy_method},
    "_state": {"Course": state.DirectionScalars, "Record": state.Record, "State": state.State},
    "_status": {"Status": status.Status},
    "_unrolled": {"Unrolled": unrolled.Unrolled},
}


def register_old_names() -> None:
    for name, members in _OLD_MODULES.items():
        module = types.ModuleType(f"jaxcg.{name}")
        vars(module).update(members)
        sys.modules[module.__name__] = module
    vars(precondition).update(_Pairs=Pairs)
