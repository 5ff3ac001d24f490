"""One iteration, its state, and the rules by which a run ends."""
