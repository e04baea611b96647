"""Iterating a map: its coordinates, its failures, and what rounding does to an orbit."""
