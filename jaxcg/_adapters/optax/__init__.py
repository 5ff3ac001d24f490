"""The iteration as optax transformations."""
