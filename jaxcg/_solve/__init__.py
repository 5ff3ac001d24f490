"""`Method`, `minimize` and the loop that joins them."""
