"""Clip a reflectance scene, restore it, and write its NDVI as a Cloud Optimized GeoTIFF.

python vegetation_index.py SCENE OUT.tif WEST SOUTH EAST NORTH     (the box in the scene's CRS)
"""

import argparse

import numpy as np
import rioxarray  # noqa: F401  (adds the .rio accessor)

import hsiscale

RED_NM, NEAR_INFRARED_NM = 665, 842


def nearest_band(cube, nanometres):
    return cube.isel(band=int(np.abs(cube["wavelength"].values - nanometres).argmin()), drop=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scene")
    parser.add_argument("output")
    parser.add_argument("box", type=float, nargs=4, metavar="EDGE", help="west, south, east and north")
    options = parser.parse_args(arguments)

    clipped = hsiscale.open_cube(options.scene).rio.clip_box(*options.box)
    clean = hsiscale.restore(clipped)
    red, near_infrared = nearest_band(clean, RED_NM), nearest_band(clean, NEAR_INFRARED_NM)
    index = ((near_infrared - red) / (near_infrared + red)).rename("ndvi").drop_attrs(deep=False)
    # One band fits in memory, and computing it first solves each tile once.
    index.compute().rio.write_crs(clipped.rio.crs).rio.write_nodata(np.nan).rio.to_raster(options.output, driver="COG")


if __name__ == "__main__":
    main()
