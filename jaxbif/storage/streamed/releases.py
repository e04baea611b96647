"""The releases and back ends that wrote to a store. Each leaves an empty file, so needs no lock."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxbif.storage.location import Location
from jaxbif.storage.streamed.manifest import RELEASES, Manifest

_NAME = re.compile(r"jaxbif-(.+)_jax-(.+)")
_BACKEND = "backend-"


class Release(NamedTuple):
    jaxbif: str
    jax: str

    @classmethod
    def named_in(cls, attrs: Mapping[str, Any]) -> "Release":
        return cls(attrs["jaxbif_version"], attrs["jax_version"])

    @property
    def key(self) -> str:
        return f"{RELEASES}/jaxbif-{self.jaxbif}_jax-{self.jax}"


def releases_of(location: Location, manifest: Manifest) -> list[Release]:
    """The one that began the store comes first."""
    names = map(_NAME.fullmatch, sorted(location.children(RELEASES)))
    later = [Release(*name.groups()) for name in names if name]
    return list(dict.fromkeys([Release.named_in(manifest.attrs), *later]))


def backend_key(name: str) -> str:
    return f"{RELEASES}/{_BACKEND}{name}"


def backends_of(location: Location) -> list[str]:
    names = location.children(RELEASES)
    return [each.removeprefix(_BACKEND) for each in names if each.startswith(_BACKEND)]
