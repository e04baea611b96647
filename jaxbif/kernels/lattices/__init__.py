"""Kernels for models of many states, which are kept in one vector.

They take only products of the Jacobian with vectors, so a step costs a few times the rule's own.
"""
