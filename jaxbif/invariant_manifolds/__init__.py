"""Stable and unstable manifolds of the saddles of planar maps. On the host, in float64."""

from jaxbif.invariant_manifolds.tangle import manifolds

__all__ = ["manifolds"]
