"""The quick pass, with which each small fit in a batch begins.

It takes the steps of the Gauss-Newton metric, but from the normal equations and in scalars, so that
a batch is vector arithmetic across its problems. It can only find that a fit is plainly at a
minimum. In any other case the run goes on from its best point, and decides.
"""
