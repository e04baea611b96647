"""Floats, small matrices, eigenvalues, loops and Newton's method. Nothing here knows of maps."""
