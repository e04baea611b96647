"""Checks of a rule at the parameters and states where it is really used.

`cells` picks a few cells of a scan, `values` holds the trace against the user's function along
their orbits, and `derivatives` holds its Jacobian against differences.
"""
