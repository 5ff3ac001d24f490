"""The default convergence test, which does not depend on the units of `x` or of the value.

A point is a minimum if Newton's step from it is negligible: beside `x` in its length, and beside
the value in what it gains. The curvature is measured afresh by finite differences, since the run
may never have moved along the direction that matters.

`examination` measures a point in four stages, against the `tolerances`:

1. `slope` finds the variables' scales and the noise, and tests each entry of the gradient.
2. `newton` finds Newton's step in those scales, by linear CG.
3. `flat` makes long moves where curvature says nothing, as on a plateau.
4. `saddle` looks for negative curvature, and longer where a symmetry makes it likely.
"""
