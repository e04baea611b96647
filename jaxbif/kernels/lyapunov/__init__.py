"""Lyapunov exponents: tangents and frames carried along an orbit."""
