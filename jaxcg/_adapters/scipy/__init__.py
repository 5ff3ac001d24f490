"""The iteration as a `method` for `scipy.optimize.minimize`."""
