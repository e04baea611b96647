"""What goes wrong with stored atlases."""

from jaxbif.errors import JaxbifError


class StoreError(JaxbifError, OSError):
    """An atlas could not be written or reached. What it holds stays valid."""


class DamagedAtlasError(StoreError):
    """Part of an atlas is missing, or is not what was written."""
