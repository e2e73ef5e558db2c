"""Cut the project's outlines out of Natural Earth's 10m lakes and 110m countries.

python meshes/extract_outlines.py ne_10m_lakes.shp ne_110m_admin_0_countries.shp
"""

import json
import sys
from pathlib import Path

import pyogrio.raw
import shapely

ROOT = Path(__file__).resolve().parent.parent
# The file to write, the name, and a longitude and latitude inside the feature.
LAKES = [
    ("fem_epi/examples/poyang.geojson", "Poyang Lake", (116.06, 29.26)),
    ("fem_epi/examples/tonle-sap.geojson", "Tonle Sap", (104.03, 12.82)),
    ("meshes/victoria.geojson", "Lake Victoria", (32.87, -1.27)),
]
COUNTRIES = [("meshes/italy.geojson", "Italy", (12.5, 42.5))]


def extract(shapefile: str, wanted: list[tuple[str, str, tuple[float, float]]]) -> None:
    shapes = shapely.from_wkb(pyogrio.raw.read(shapefile, columns=[])[2])
    for target, name, inside in wanted:
        (shape,) = shapes[shapely.contains_xy(shapes, *inside)]
        rounded = shapely.transform(shapely.orient_polygons(shape), lambda points: points.round(6))
        feature = {
            "type": "Feature",
            "properties": {"name": name, "source": "Natural Earth, public domain"},
            "geometry": rounded.__geo_interface__,
        }
        collection = {"type": "FeatureCollection", "features": [feature]}
        (ROOT / target).write_text(json.dumps(collection, separators=(",", ":")) + "\n", encoding="utf-8")


if __name__ == "__main__":
    lakes, countries = sys.argv[1:]
    extract(lakes, LAKES)
    extract(countries, COUNTRIES)
