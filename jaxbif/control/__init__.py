"""Chaos control. Each method gives a Model with the gains among its parameters."""

from jaxbif.control.gains import StableGains, place_poles, stable_gains
from jaxbif.control.methods import hybrid, ogy, state_feedback

__all__ = ["StableGains", "hybrid", "ogy", "place_poles", "stable_gains", "state_feedback"]
