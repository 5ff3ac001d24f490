"""The default stopping test, which does not depend on the units of `x` or of the value.

A point is a minimum if Newton's step from it is negligible: beside `x` in its length, and beside
the value in what it gains. The curvature is measured afresh, from the change in the gradient over
small nudges of `x`, since the run may never have moved along the direction that matters.

- `units` finds each variable's own unit: a length over which all have the same curvature.
- `newton` estimates Newton's step in those units, by linear CG.
- `flat` covers the places where curvature says nothing, such as a plateau.
- `noise` tells noise in the value from a sharp bend.
- `stages` measures with these, one nudge at a time, on a `state` of their own.
- `weighing` holds Newton's step against the `tolerances`.
- `points` says where each stage nudges to.
- `examination` runs the stages. `frugal` runs them where memory is short.
- `review` says when a run is examined, and `rescaling` how it goes on in the measured units.
"""
