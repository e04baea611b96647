"""Branches and curves: following them, and finding the special points along them."""
