"""A model's equations, written out for people to read."""
