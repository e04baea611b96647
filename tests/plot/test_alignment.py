import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm

import jaxbif as jb


def test_sali_is_drawn_on_a_logarithmic_scale():
    values = [[1e-300, 1e-6], [np.nan, 1.0]]
    atlas = xr.Dataset({"sali": (("x", "p"), values)}, coords={"x": [0.0, 1], "p": [0.0, 1]})
    [ax] = jb.plot.atlas(atlas)
    mesh = ax.collections[0]
    assert isinstance(mesh.norm, LogNorm)
    shades = mesh.norm(mesh.get_array().ravel()).filled(np.nan)
    np.testing.assert_allclose(shades, [0, np.nan, 0.62, 0.99], atol=0.01)
    ax.figure.canvas.draw()
    line = jb.plot.panel(atlas, "sali", window={"x": 0})
    assert line.get_yscale() == "log"
    assert line.lines[0].get_ydata().tolist() == [1e-16, 1e-6]
    line.figure.canvas.draw()
