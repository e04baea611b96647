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
jaxbif scan fear_refuge h=4.03:4.08:100 --compute regime --starts 150 --track -o shares.nc
jaxbif plot shares.nc -v attractor_share -o "$images/shares.png" --dpi 100
jaxbif scan fear_refuge x=0:37:400 y=0:0.05:400 --set h=4.059 --compute basins -o basins.nc
jaxbif plot basins.nc -o "$images/basins.png" --dpi 120
jaxbif scan "$examples/standard_map.toml" x=0:6.283:700 p=0:6.283:500 \
    --compute sali --transient 0 --steps 1000 -o sali.nc
jaxbif plot sali.nc -o "$images/sali.png" --dpi 120
cd "$images/../.."
python -m docs.make_images
