"""The Fermi-LAT events of the Galactic centre on HEALPix, against the WCS maps.

As a control, the events are also binned on a WCS grid with HEALPix's pixel size. That
shows how much any other binning changes the list of sources.
"""

import warnings

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.maps import HpxGeom, Map, WcsGeom

from benchmarks.real_fields import fermi_maps, gammapy_data
from gammapy_minkowski import MultiscaleMapEstimator
from gammapy_minkowski.exceptions import BackgroundModelWarning

CENTER = SkyCoord(0, 0, unit="deg", frame="galactic")
GRIDS = {
    f"NSIDE 1024, {frame}, {'NESTED' if nest else 'RING'}": HpxGeom.create(
        1024, nest=nest, frame=frame, skydir=CENTER, width=22.6
    )
    for frame, nest in (("galactic", True), ("galactic", False), ("icrs", True))
} | {
    "WCS control": WcsGeom.create((351, 176), 0.0573, "CAR", "galactic", skydir=CENTER)
}


def binned(geom, background):
    """Return the events of the WCS map, and its diffuse model, on other pixels."""
    events = Table.read(gammapy_data("fermi-3fhl-gc/fermi-3fhl-gc-events.fits.gz"), 1)
    events = events[events["ENERGY"] < 5e5]  # MeV; the map ends there
    counts, total, number = (Map.from_geom(geom, dtype=float) for _ in range(3))
    counts.fill_by_coord(SkyCoord(events["L"], events["B"], frame="galactic"))
    # The model's mean density in each pixel, where it is 0 outside the events' box.
    density = background.data / background.geom.solid_angle().value
    density = np.pad(density, 3).repeat(3, axis=0).repeat(3, axis=1)
    points = background.geom.pad(3, None).upsample(3).get_coord().skycoord.ravel()
    total.fill_by_coord(points, density.ravel())
    number.fill_by_coord(points)
    mean = total.data / np.maximum(number.data, 1)
    expected = Map.from_geom(geom, data=mean * geom.solid_angle().value)
    counts.data[expected.data == 0] = 0
    return counts, expected


def search(counts, background, psf):
    return MultiscaleMapEstimator().run(counts, background=background, psf=psf)


def sources_in(maps, p_value):
    table = maps.find_sources(p_value)
    return table, SkyCoord(table["ra"], table["dec"], unit="deg")


def compare(wcs_maps, others, p_value):
    flat, places = sources_in(wcs_maps, p_value)
    sharp = np.array(flat["position_error"]) < 0.1
    print(
        f"\nWCS maps at p = {p_value:g}: {len(flat)} sources, {sharp.sum()} with an "
        "error below 0.1 deg"
    )
    for name, maps in others.items():
        table, found = sources_in(maps, p_value)
        distance = places.match_to_catalog_sky(found)[1].deg
        matched = distance < 0.1
        print(
            f"{name}: {len(table)} sources; {matched.sum()} ({matched.mean():.0%}) "
            f"within 0.1 deg, {matched[sharp].sum()} of them with an error below that; "
            f"median offset {np.median(distance):.3f} deg"
        )
        for row, offset in zip(flat[~matched], distance[~matched], strict=True):
            print(
                f"  not matched: l = {row['glon']:.2f}, b = {row['glat']:.2f} +- "
                f"{row['position_error']:.2f}, {row['significance']:.1f} sigma, size "
                f"{row['size']:.2f} deg; the nearest is {offset:.2f} deg away"
            )


def main():
    warnings.simplefilter("ignore", BackgroundModelWarning)
    counts, background, psf = fermi_maps()
    flat = search(counts, background, psf)
    others = {
        name: search(*binned(geom, background), psf) for name, geom in GRIDS.items()
    }
    for p_value in (0.1, 0.01, 0.001):
        compare(flat, others, p_value)


if __name__ == "__main__":
    main()
