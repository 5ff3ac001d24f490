"""The default stopping test, which does not depend on the units of `x` or of the value.

A point is a minimum if Newton's step from it is negligible, and no long move leads lower.
`examination` judges the first from the measured curvature, and `moves` the second from values.
"""
