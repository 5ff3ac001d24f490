"""The bottom layer: pytree arithmetic, parts, loops, tracing and the cache of programs."""
