"""A user's Python function, traced so that the program means what the function means.

`tracing` tries JAX's own tracers first. If the function uses NumPy, `math` or `if`, it traces a
copy (`copies`) whose libraries take traced values (`numbers`, `arrays`), along each of its paths
(`paths`). `purity` refuses a function that is not one of its arguments alone.
"""
