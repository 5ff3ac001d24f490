"""Has XLA compile a stretch of small operations, loops included, as one CPU kernel.

Otherwise each operation is compiled and dispatched on its own, which costs far more than its
arithmetic. From JAX 0.12 on, XLA fuses small loops itself, by a mark on a call. For earlier
releases we set that mark.

- `simple` lists what the code generator behind the mark knows. It fails on anything else.
- `grouping` finds the stretches of such operations in a program, and makes each a kernel.
- `mark` lowers a kernel to a call with the mark.
"""
