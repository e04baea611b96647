"""What a browser holds of the map, and what `jb.scan` and `jb.plot` say that it should."""

import base64

import numpy as np
from matplotlib.colors import to_rgba_array

import jaxbif as jb
from jaxbif.plot import style
from tests.explorer.driving import readme_model

SIZE = 60
WINDOW = {"r": (0.5, 3), "a": (0.5, 5)}
TEXT = readme_model()
LOGISTIC = "[state]\nx = 0.3\n[parameters]\nr = 3\n[equations]\nx = 'r*x*(1 - x)'\n"


def scanned(model=None, window=WINDOW, shape=(SIZE, SIZE), **options):
    axes = {k: np.linspace(*ends, n) for (k, ends), n in zip(window.items(), shape, strict=True)}
    return jb.scan(model or jb.parse_model(TEXT), axes, **{"compute": "regime", **options})


def label(value):
    return value.flag_meanings.split()[list(value.flag_values).index(int(value))]


def colours(labels, palette):
    """The static plots' colours, as bytes with the horizontal axis first."""
    table = [palette[each] for each in labels.flag_meanings.split()]
    places = np.searchsorted(labels.flag_values, labels.values)
    return np.rint(255 * to_rgba_array(table))[places]


def image(tab):
    """What the browser holds of the map, in the same order."""
    shape, encoded = tab.model(
        "image",
        """[model.data.image[0].shape, btoa(Array.from(
            new Uint8Array(model.data.image[0].buffer), x => String.fromCharCode(x)
        ).join(""))]""",
    )
    return np.frombuffer(base64.b64decode(encoded), np.uint8).reshape(*shape, 4).swapaxes(0, 1)


def assert_shows_regimes(tab, atlas):
    np.testing.assert_allclose(image(tab), colours(atlas.regime, style.REGIME), atol=1)


def column(tab, source, name):
    return np.array(tab.model(source, f"Array.from(model.data.{name})"), float)


def assert_shows_panel(tab, atlas, variable, **which):
    mesh = jb.plot.panel(atlas, variable, **which).collections[0]
    static = 255 * mesh.to_rgba(mesh.get_array()).swapaxes(0, 1)
    np.testing.assert_allclose(image(tab), static, atol=1)
