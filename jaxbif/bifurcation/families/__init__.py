"""The iterated map with some parameters free, and the equations of its cycles."""
