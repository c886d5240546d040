"""What the results of all estimators share: storage, display and the empty sky."""

import functools
import re
from typing import Any, ClassVar, Self

import numpy as np
from astropy.io import fits
from gammapy.maps import Map, Maps
from numpy.typing import NDArray

from ..exceptions import FileFormatError
from ..geometry import grids
from ..inputs.masks import to_mask
from ..inputs.sky_planes import SkyPlanes
from ..io import result_file
from ..plotting.choice import choose_image, image_label
from ..plotting.notebook import summary_html
from ..plotting.sky import Panel
from ..simulation.empty_sky import EmptySky
from ..stats.scaling import is_scaled, totals
from ..utils.files import PathLike
from . import stored_planes


class EstimatorMaps(Maps):
    """Maps on one geometry, with a record of how they were made.

    Among them are ``"counts"``, ``"background"`` and ``"known_sources"``, which are 0
    where masked.

    Parameters
    ----------
    meta : dict, optional
        The settings and the package's version. The name of the estimator is added.
    **maps : gammapy.maps.Map
        The maps.

    Attributes
    ----------
    attachments : dict of numpy.ndarray
        Further arrays of any shape, which are stored and copied with the maps.
    """

    estimator: ClassVar[str]

    def __init__(self, meta: dict[str, Any] | None = None, **maps: Map) -> None:
        super().__init__(**maps)
        self.meta: dict[str, Any] = dict(meta or {}) | {"estimator": self.estimator}
        self.attachments: dict[str, NDArray[Any]] = {}

    @functools.cached_property
    def planes(self) -> SkyPlanes:
        """The input as it was searched: by energy bin, and with its response."""
        return stored_planes.from_arrays(self, self.meta, self.attachments)

    def to_hdulist(self, hdu_bands: str | None = None) -> fits.HDUList:
        """Return the maps, ``meta`` and the attachments as FITS extensions.

        Parameters
        ----------
        hdu_bands : str, optional
            The name of one table of bins for all maps. By default each has its own.

        Returns
        -------
        astropy.io.fits.HDUList
            What `write` stores.
        """
        meta = self.meta | {"estimator": self.estimator}
        arrays = dict(self.attachments)
        if "planes" in vars(self):
            arrays |= stored_planes.to_arrays(self.planes)
        stored = result_file.Stored(self, meta, arrays)
        return result_file.to_hdulist(stored, hdu_bands)

    @classmethod
    def from_hdulist(cls, hdulist: fits.HDUList, hdu_bands: str | None = None) -> Self:
        """Restore a result from what `to_hdulist` returns.

        Parameters
        ----------
        hdulist : astropy.io.fits.HDUList
            The extensions.
        hdu_bands : str, optional
            The name of the table of bins. By default each map names its own.

        Returns
        -------
        Maps
            The result, of this class.
        """
        return cls._restore(result_file.from_hdulist(hdulist, hdu_bands), "hdulist")

    def write(
        self, filename: PathLike, overwrite: bool = False, checksum: bool = True
    ) -> None:
        """Store the whole result in one FITS file.

        Parameters
        ----------
        filename : str or pathlib.Path
            The file; one that ends in ``.gz`` is compressed.
        overwrite : bool
            Whether to replace a file that exists.
        checksum : bool
            Whether to write the checksums by which `read` notices a change.
        """
        hdus = self.to_hdulist()
        result_file.write(filename, hdus, overwrite=overwrite, checksum=checksum)

    @classmethod
    def read(cls, filename: PathLike, checksum: bool = True) -> Self:
        """Read a result that `write` has stored.

        Parameters
        ----------
        filename : str or pathlib.Path
            The FITS file.
        checksum : bool
            Whether to refuse a file whose headers or data do not match its checksums.

        Returns
        -------
        Maps
            The result, of this class.
        """
        stored = result_file.read(filename, checksum=checksum)
        return cls._restore(stored, str(filename))

    @classmethod
    def _restore(cls, stored: result_file.Stored, origin: str) -> Self:
        maker = str(stored.meta["estimator"])
        if maker != cls.estimator:
            raise FileFormatError(
                f"{origin} is a result of {maker}, not of {cls.estimator}; read it "
                f"with {re.sub('(Map)?Estimator$', '', maker)}Maps"
            )
        result = cls(stored.meta, **stored.maps)
        if "settings" in result.meta:  # formats 1 and 2 knew no other background
            result.meta["settings"].setdefault("background_model", "fixed")
        arrays, prefix = stored.attachments, stored_planes.PREFIX
        result.attachments = {
            k: a for k, a in arrays.items() if not k.startswith(prefix)
        }
        if len(result.attachments) < len(arrays):
            result.planes = stored_planes.from_arrays(result, result.meta, arrays)
        result._restored()
        return result

    def _restored(self) -> None:
        """Complete a result that has just been read."""

    def _summary(self) -> tuple[dict[str, str], Panel]:
        """Return the rows that a notebook shows for this estimator, and a picture."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        try:
            own, panel = self._summary()
        except KeyError:  # a map or the settings were removed
            return str(super()._repr_html_())
        rows = {
            "Geometry": grids.describe(self.geom),
            "Axes": ", ".join(f"{axis.name} ({axis.nbin})" for axis in self.geom.axes),
            **own,
            "Maps": ", ".join(self),
        }
        return summary_html(type(self).__name__, rows, self.geom, panel)

    def _as_images(self, data: NDArray[Any]) -> NDArray[Any]:
        """View an array that broadcasts to the maps as a stack of images."""
        image = grids.image_shape(self.geom)
        shape = (*self.geom.axes.shape[::-1], *image)
        if data.shape == self["counts"].data.shape:
            data = data.reshape(shape)
        whole = data if data.shape == shape else np.broadcast_to(data, shape)
        return whole.reshape(-1, *image)

    def _images(self, name: str) -> NDArray[Any]:
        """View a map as a stack of images."""
        return self._as_images(self[name].data)

    def _used(self) -> NDArray[np.bool_]:
        """Return the pixels that hold data, as a stack."""
        return np.array([image.used for image in self.planes.images])

    @property
    def _scaled(self) -> bool:
        """Whether the run scaled an exposure to the counts."""
        return self.planes.images[0].scaled

    def _outside_of_run(self) -> NDArray[np.bool_]:
        """Return the pixels that the run's ``exclusion_mask`` left, as a stack."""
        images = self.planes.images
        return np.array(
            [i.used if i.outside is None else i.used & i.outside for i in images]
        )

    def _input_images(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any] | None]:
        """Return the counts, the background, and the known sources if there are any."""
        known = self._images("known_sources")
        counts, background = self._images("counts"), self._images("background")
        return counts, background, known if known.any() else None

    def _choose_image(self, by: str, image: Any) -> tuple[int, dict[str, NDArray[Any]]]:
        """Return the number of ``image``, else of the one where map ``by`` peaks.

        That image of each map comes with it, as NaN where it is masked.
        """
        stack = self._images(by)
        peaks = np.fmax.reduce(stack.reshape(len(stack), -1), axis=1)
        number = choose_image(self.geom, peaks, image)
        real = self._used()[number]
        return number, {
            name: np.where(real, self._images(name)[number], np.nan)
            for name, value in self.items()
            if value.data.shape == self[by].data.shape
        }

    def _image_label(self, number: int) -> str:
        """Name the bins of an image, and its dataset with the dates."""
        return image_label(self.geom, number, self.meta.get("datasets"))

    def _searched(self, mask: Any) -> NDArray[np.bool_]:
        """Return the unmasked pixels that an argument ``mask`` leaves, as a stack."""
        searched = self._used()
        if mask is not None:
            searched = searched & self._as_images(to_mask("mask", mask, self.geom))
        if not searched.any():
            raise ValueError(
                "mask leaves no pixel with a result; True marks those to use"
            )
        return searched

    def _outside(self, exclusion_mask: Any) -> NDArray[np.bool_]:
        outside = to_mask("exclusion_mask", exclusion_mask, self.geom, inside=False)
        return self._as_images(outside)

    def _empty_sky(self, exclusion_mask: Any = None) -> EmptySky:
        """Return the null hypothesis, with the scaling that the background had.

        An ``exclusion_mask`` says that it was scaled on what this leaves.
        """
        counts, background, known = self._input_images()
        reference = None
        if exclusion_mask is not None:
            reference = self._outside(exclusion_mask)
            if ((totals(background) > 0) & (totals(background, reference) == 0)).any():
                raise ValueError(
                    "exclusion_mask leaves no pixel to scale the background on; in a "
                    "Map, True marks the pixels to use, while regions mark those to "
                    "leave out"
                )
        elif "exclusion_mask" in self:  # the background was fitted
            reference = self._used() & self._images("exclusion_mask").astype(bool)
        elif self._scaled:
            reference = self._outside_of_run()
        elif is_scaled(counts, background, known):
            reference = self._used()
        return EmptySky(background, known, reference)

    def _excluded(self, exclusion_mask: Any) -> tuple[NDArray[np.bool_], EmptySky]:
        """Return the pixels that hold sources, and the null hypothesis of the rest.

        Without an ``exclusion_mask``, that of the run holds.
        """
        sky = self._empty_sky()
        real = self._used()
        if exclusion_mask is None:
            return real & ~self._outside_of_run(), sky
        outside = self._outside(exclusion_mask)
        if not self._scaled and is_scaled(*self._input_images(), outside):
            sky = EmptySky(sky.background, sky.known, outside)
        return real & ~outside, sky
