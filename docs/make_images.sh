#!/usr/bin/env bash
# Draws the pictures of the manual with the commands that its pages give.
set -euo pipefail
images=$(cd "$(dirname "$0")" && pwd)/images
examples=$images/../../examples
cd "$(mktemp -d)"

jaxbif scan henon a=0.9:1.75:1400 b=-0.15:0.35:900 --compute mle -o henon.nc
jaxbif plot henon.nc -o "$images/henon.png" --dpi 150
jaxbif scan gompertz c=0.5:8:512 r=0.05:2.5:512 -o gompertz.nc
jaxbif plot gompertz.nc -o "$images/atlas.png" --dpi 80
jaxbif scan henon a=1:1.4:400 b=0:0.3:400 --compute spectrum -o spectrum.nc
jaxbif plot spectrum.nc -o "$images/spectrum.png" --dpi 75
jaxbif scan circle omega=0:1:700 K=0:1:400 --compute rotation -o tongues.nc
jaxbif plot tongues.nc -o "$images/tongues.png" --dpi 130
jaxbif scan refuge_food gamma=0.5:12:256 c=0:0.6:256 --compute statistics -o statistics.nc
jaxbif plot statistics.nc -v mean,minimum -o "$images/statistics.png" --dpi 75
jaxbif scan fear_refuge h=3.9:4.3:160 m=0.44:0.47:160 --compute regime --starts 24 -o many.nc
jaxbif plot many.nc -v regime,attractor_count -o "$images/multistability.png" --dpi 85
jaxbif scan fear_refuge x=0:37:400 y=0:0.05:400 --set h=4.059 --compute basins -o basins.nc
jaxbif plot basins.nc -o "$images/basins.png" --dpi 120
jaxbif scan "$examples/standard_map.toml" x=0:6.283:700 p=0:6.283:500 \
    --compute sali --transient 0 --steps 1000 -o sali.nc
jaxbif plot sali.nc -o "$images/sali.png" --dpi 120
python - "$images" "$examples" <<'PYTHON'
import sys
import numpy as np
from matplotlib import pyplot
import jaxbif as jb

h = np.linspace(4.0, 4.1, 201)
sweeps = [jb.orbit_diagram(jb.models.fear_refuge, "h", h, sweep=way) for way in ("up", "down")]
jb.plot.orbit_diagram(sweeps)[0].figure.savefig(f"{sys.argv[1]}/sweep.png", dpi=85)
logistic = jb.models.logistic
diagram = jb.orbit_diagram(logistic, "r", np.linspace(2.8, 4, 2000))
marks = [*jb.bifurcations(logistic, "r", (2.8, 4)), *jb.bifurcations(logistic, "r", (2.8, 4), period=2)]
jb.plot.orbit_diagram(diagram, marks)[0].figure.savefig(f"{sys.argv[1]}/diagram.png", dpi=100)
running = jb.convergence(jb.models.henon, steps=1_000_000)
jb.plot.convergence(running).figure.savefig(f"{sys.argv[1]}/convergence.png", dpi=110)
figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
henon = jb.manifolds(jb.models.henon, (0.63, 0.19))
jb.plot.manifolds(henon, window={"y": (-0.6, 0.6)}, ax=left).get_legend().remove()
standard = jb.load_model(f"{sys.argv[2]}/standard_map.toml")
jb.plot.manifolds(jb.manifolds(standard, (0, 0), length=7), ax=right)
left.set_title("Hénon map"), right.set_title("Standard map, K = 1.2")
figure.savefig(f"{sys.argv[1]}/manifolds.png", dpi=95)
PYTHON
