"""The table of detections, and its files."""

import os
from typing import Any

import astropy.units as u
from astropy.coordinates import SkyCoord
from astropy.io.registry import IORegistryError
from astropy.table import Table
from regions import CircleSkyRegion, Regions

from ..utils.files import atomic_write, expand_path

__all__ = ["SourceTable"]

FORMAT_VERSION = 1
DS9_SUFFIXES = (".reg", ".ds9")


class SourceTable(Table):
    """An Astropy table of detections that can also be written as DS9 regions.

    `MinkowskiMaps.find_sources` makes it.

    Examples
    --------
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MinkowskiMapEstimator
    >>> counts = Map.create(npix=21, binsz=0.02)
    >>> counts.data[9:12, 9:12] = 5
    >>> maps = MinkowskiMapEstimator(window=5).run(counts, background=0.1)
    >>> len(maps.find_sources().to_regions())
    1
    """

    def to_regions(self) -> Regions:
        """Return a circle of radius ``extent`` around each detection.

        Returns
        -------
        regions.Regions
            The circles, labelled with their deviation strength.
        """
        centers = SkyCoord(self["ra"].quantity, self["dec"].quantity)
        return Regions(
            [
                CircleSkyRegion(center, u.Quantity(radius), meta={"text": f"D={d:.1f}"})
                for center, radius, d in zip(
                    centers,
                    self["extent"].quantity,
                    self["deviation_strength"],
                    strict=True,
                )
            ]
        )

    def write(
        self,
        output: Any,
        format: str | None = None,
        *,
        overwrite: bool = False,
        **kwargs: Any,
    ) -> None:
        """Write the table in any of Astropy's formats, or as DS9 regions.

        Parameters
        ----------
        output : str or pathlib.Path or file-like
            The file. Its suffix chooses the format: ``.ecsv``, ``.fits``, or ``.reg``
            for DS9.
        format : str, optional
            ``"ds9"`` or one of Astropy's, in place of that choice.
        overwrite : bool
            Whether to replace a file that exists.
        **kwargs
            Passed on to `astropy.table.Table.write`.
        """
        plain = Table(self, copy=False)
        if not isinstance(output, str | os.PathLike):
            if format == "ds9":
                output.write(self._to_ds9())
            else:
                plain.write(output, format=format, **kwargs)
            return
        path = expand_path(output)
        suffix = path.suffix.lower()
        if format is None:
            format = "ds9" if suffix in DS9_SUFFIXES else None
            format = {".ecsv": "ascii.ecsv", ".fits": "fits"}.get(suffix, format)
        if kwargs.get("append"):
            plain.write(path, format=format, overwrite=overwrite, **kwargs)
            return
        with atomic_write(path, overwrite=overwrite) as partial:
            try:
                if format == "ds9":
                    partial.write_text(self._to_ds9(), encoding="utf-8")
                else:
                    plain.write(partial, format=format, **kwargs)
            except IORegistryError as error:
                raise ValueError(
                    f"cannot tell the format of {path}; end its name in .ecsv, .fits "
                    "or .reg, or give a format that Astropy knows"
                ) from error

    def _to_ds9(self) -> str:
        text = self.to_regions().serialize(format="ds9", precision=6)
        header, _, body = (text or "# Region file format: DS9\nicrs\n").partition("\n")
        return f"{header}\n# gammapy-minkowski sources, format {FORMAT_VERSION}\n{body}"
