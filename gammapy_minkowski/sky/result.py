"""The result of a scan."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from astropy.io import fits
from gammapy.maps import Map, Maps
from numpy.typing import NDArray

from ..dos.table import DensityOfStates, bundled_windows
from ..files import PathLike
from ..stats.settings import ScanSettings
from . import result_file
from .field import Field
from .source_table import SourceTable
from .sources import find_sources

__all__ = ["MinkowskiMaps"]


class MinkowskiMaps(Maps):
    """The maps that `MinkowskiMapEstimator` returns, all on one geometry.

    ``"deviation_strength"``
        -log10 of the p-value, corrected for the thresholds that were tried.
    ``"significance"``
        Its Gaussian equivalent; negative where too few pixels pass the threshold.
    ``"threshold"``
        The number of counts at which the window departs most from background.
    ``"coverage"``
        The share of the window that holds real data.
    ``"counts"``, ``"background"``, ``"known_sources"``
        The input as it was scanned: masked and summed, and 0 where masked.
    ``"deviation_strength_std"``
        The scatter of the realisations, if there are several.
    ``"area"``, ``"perimeter"``, ``"euler"``
        The functionals at the threshold, as far as ``selection_optional`` names them.

    Parameters
    ----------
    meta : dict, optional
        The settings, the seed, the table and the package's version.
    **maps : gammapy.maps.WcsNDMap
        The maps.

    Examples
    --------
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MinkowskiMapEstimator
    >>> counts = Map.create(npix=20, binsz=0.02)
    >>> maps = MinkowskiMapEstimator(window=5).run(counts, background=0.1)
    >>> maps["deviation_strength"].data.shape
    (20, 20)
    >>> maps.meta["settings"]["window"], maps.meta["seed"]
    (5, 0)
    """

    def __init__(self, meta: dict[str, Any] | None = None, **maps: Map) -> None:
        super().__init__(**maps)
        self.meta = dict(meta or {})

    def find_sources(
        self, threshold: float = 6.2, *, deficits: bool = False
    ) -> SourceTable:
        """List the connected detections, strongest first.

        Parameters
        ----------
        threshold : float
            The deviation strength that a pixel must exceed; 6.2 is 5 sigma, before
            any correction for the number of pixels.
        deficits : bool
            Whether to list detections of negative significance as well.

        Returns
        -------
        SourceTable
            An Astropy table with one row for each detection.

        Examples
        --------
        >>> from gammapy.maps import Map
        >>> from gammapy_minkowski import MinkowskiMapEstimator
        >>> counts = Map.create(npix=21, binsz=0.02, skydir=(83.63, 22.01))
        >>> counts.data[9:12, 9:12] = 5
        >>> maps = MinkowskiMapEstimator(window=5).run(counts, background=0.1)
        >>> maps.find_sources()["ra", "dec"].pprint()
           ra     dec
          deg     deg
        ------- -------
        83.6300 22.0100
        """
        return find_sources(self, threshold, deficits=deficits)

    def to_hdulist(self, hdu_bands: str | None = None) -> fits.HDUList:
        """Return the maps and ``meta`` as FITS extensions.

        Parameters
        ----------
        hdu_bands : str, optional
            Unused: each map has its own table of bins.

        Returns
        -------
        astropy.io.fits.HDUList
            What `write` stores.
        """
        return result_file.to_hdulist(self, self.meta)

    @classmethod
    def from_hdulist(
        cls, hdulist: fits.HDUList, hdu_bands: str | None = None
    ) -> "MinkowskiMaps":
        """Restore a result from what `to_hdulist` returns.

        Parameters
        ----------
        hdulist : astropy.io.fits.HDUList
            The extensions.
        hdu_bands : str, optional
            Unused: each map names its own table of bins.

        Returns
        -------
        MinkowskiMaps
            The result.
        """
        maps, meta = result_file.from_hdulist(hdulist)
        return cls(meta, **maps)

    def write(
        self, filename: PathLike, overwrite: bool = False, checksum: bool = True
    ) -> None:
        """Store the maps and ``meta`` in one FITS file.

        Parameters
        ----------
        filename : str or pathlib.Path
            The file; one that ends in ``.gz`` is compressed.
        overwrite : bool
            Whether to replace a file that exists.
        checksum : bool
            Unused: checksums are always written.
        """
        result_file.write(filename, self.to_hdulist(), overwrite=overwrite)

    @classmethod
    def read(cls, filename: PathLike, checksum: bool = True) -> "MinkowskiMaps":
        """Read a result that `write` has stored.

        Parameters
        ----------
        filename : str or pathlib.Path
            The FITS file.
        checksum : bool
            Unused: the checksums of the data are always verified.

        Returns
        -------
        MinkowskiMaps
            The result.
        """
        maps, meta = result_file.read(filename)
        return cls(meta, **maps)


class ScanInputs(NamedTuple):
    """The arguments of `stats.scan.scan` that give a result again, bit for bit."""

    counts: NDArray[Any]
    background: NDArray[Any]
    known: NDArray[Any] | None
    settings: ScanSettings
    seed: int
    wrap: bool
    dos: DensityOfStates | None


def scan_inputs(
    maps: MinkowskiMaps, dos: DensityOfStates | PathLike | None = None
) -> ScanInputs:
    """Return what was scanned, as stacks of images that share the maps' memory.

    ``dos`` is needed for a table that is neither bundled nor at its recorded path.
    """
    stored = maps.meta["settings"]
    names = [field.name for field in dataclasses.fields(ScanSettings)]
    settings = ScanSettings(**{name: stored[name] for name in names if name in stored})
    counts, background, known = (
        Field.images(maps[name].data)
        for name in ("counts", "background", "known_sources")
    )
    return ScanInputs(
        counts,
        background,
        known if known.any() else None,
        settings,
        maps.meta["seed"],
        maps.meta["wrap"],
        settings.table(_recorded_table(maps.meta["table"], dos)),
    )


def _recorded_table(
    record: dict[str, Any] | None, dos: DensityOfStates | PathLike | None
) -> DensityOfStates | None:
    if dos is None and record is not None:
        if record["path"] and Path(record["path"]).is_file():
            dos = record["path"]
        elif record["window"] in bundled_windows():
            dos = DensityOfStates.bundled(record["window"])
    if dos is not None and not isinstance(dos, DensityOfStates):
        dos = DensityOfStates.read(dos)
    if record is None or (dos is not None and dos.fingerprint == record["fingerprint"]):
        return dos
    raise ValueError(
        f"this result was made with another table ({record['method']}, window "
        f"{record['window']}, {record['path'] or 'no file'}); pass that one as dos="
    )
