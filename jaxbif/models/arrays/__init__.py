"""States that are complex numbers or arrays, and their form as a list of real numbers."""
