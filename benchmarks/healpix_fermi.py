"""The Fermi-LAT events of the Galactic centre on HEALPix, against the WCS maps.

The events are binned at NSIDE 1024, and only the smooth diffuse model is interpolated.
"""

import warnings

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.maps import HpxGeom, Map
from real_fields import fermi_maps, gammapy_data

from gammapy_minkowski import MultiscaleMapEstimator
from gammapy_minkowski.exceptions import BackgroundModelWarning


def on_healpix(background, frame="galactic", nest=True):
    """Return counts and background; NaN where a pixel leaves the events' box."""
    center = SkyCoord(0, 0, unit="deg", frame="galactic")
    geom = HpxGeom.create(1024, nest=nest, frame=frame, skydir=center, width=22.6)
    events = Table.read(gammapy_data("fermi-3fhl-gc/fermi-3fhl-gc-events.fits.gz"), 1)
    counts = Map.from_geom(geom, dtype=float)
    counts.fill_by_coord(SkyCoord(events["L"], events["B"], frame="galactic"))
    sky = geom.get_coord().skycoord.galactic
    inside = (abs(sky.l.wrap_at("180d").deg) < 9.96) & (abs(sky.b.deg) < 4.96)
    density = background.copy(
        data=background.data / background.geom.solid_angle().value
    )
    expected = density.interp_by_coord(sky) * geom.solid_angle().value
    return counts, Map.from_geom(geom, data=np.where(inside, expected, np.nan))


def sources_in(counts, background, psf):
    maps = MultiscaleMapEstimator().run(counts, background=background, psf=psf)
    table = maps.find_sources()
    return table, SkyCoord(table["ra"], table["dec"], unit="deg")


def main():
    warnings.simplefilter("ignore", BackgroundModelWarning)
    counts, background, psf = fermi_maps()
    flat, places = sources_in(counts, background, psf)
    print(f"WCS maps: {len(flat)} sources")
    for frame, nest in (("galactic", True), ("galactic", False), ("icrs", True)):
        table, found = sources_in(*on_healpix(background, frame, nest), psf)
        distance = places.match_to_catalog_sky(found)[1]
        matched = distance < 0.1 * u.deg
        print(
            f"{frame}, {'NESTED' if nest else 'RING'}: {len(table)} sources; "
            f"{matched.sum()} of {len(flat)} ({matched.mean():.0%}) within 0.1 deg, "
            f"median offset {np.median(distance.deg):.3f} deg"
        )
        for row, offset in zip(flat[~matched], distance[~matched].deg, strict=True):
            print(
                f"  not matched: l = {row['glon']:.2f}, b = {row['glat']:.2f}, "
                f"{row['significance']:.1f} sigma, size {row['size']:.2f} deg; the "
                f"nearest is {offset:.2f} deg away"
            )


if __name__ == "__main__":
    main()
