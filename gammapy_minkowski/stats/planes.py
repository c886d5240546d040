"""The data of one image, as they are searched, fitted and stored."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from .psf import Psf
from .response import Response

Array = NDArray[np.float64]
PIXEL_ARRAYS = ("counts", "background", "known", "mask", "alpha", "acceptance")


class DatasetPart(NamedTuple):
    """What one dataset adds to one plane; ``place`` indexes an image."""

    name: str
    plane: int
    place: tuple[Any, Any]
    counts: NDArray[np.float32]
    background: NDArray[np.float32]
    known: NDArray[np.float32] | None


class BackgroundError(Protocol):
    """The error of a background that was fitted to the counts."""

    def variance_factor(self, weights: Array, sigma: float, tile: Any) -> Array:
        """Return by what the fit multiplies a smoothed residual's variance, in a tile.

        ``weights`` has the height of each plane's kernel, or one number for their
        plain sum, and ``sigma`` is the kernels' width in pixels. The factor is below 1
        where the fit follows the counts.
        """

    @property
    def fitted(self) -> NDArray[np.bool_]:
        """The pixels whose counts the fit has used."""

    @property
    def bands(self) -> NDArray[np.intp]:
        """The number of each plane's energy band, which has one smooth correction."""

    def modes(self, pixels: NDArray[np.intp]) -> Array:
        """Return the error of ln background by band, pixel and independent mode."""

    def refit(self, planes: "Planes", sources: Array) -> "Planes":
        """Return the planes with the background that suits these sources' counts."""


@dataclass(frozen=True, eq=False)
class Planes:
    """One image, as a plane for each energy bin and each class of response.

    The arrays have the planes along their first axis, then the rows and columns of an
    image; a HEALPix image is one row. They are 0 where ``mask`` is false.

    Attributes
    ----------
    counts, background, known : numpy.ndarray
        The observed counts, and those expected of the background and known sources.
    mask : numpy.ndarray
        Whether a pixel holds data.
    alpha : numpy.ndarray or None
        For On/Off data, whose background has the variance alpha times itself. It is 0
        in planes of other data.
    acceptance : numpy.ndarray or None
        For On/Off data: the background's shape without the noise of the Off counts,
        scaled to the background's sum in each dataset and plane.
    shared_off : bool
        Whether neighbouring pixels share their Off counts, as with a ring background.
    energies : numpy.ndarray or None
        The lower and upper measured energy of each plane, in TeV.
    classes : numpy.ndarray or None
        The number of each plane's class. Datasets with a like PSF, a like signal over
        background and a like alpha share a class, and are summed.
    response : Response
        The exposure, dispersion and PSF.
    outside : numpy.ndarray or None
        One image, which is false where the user's ``exclusion_mask`` excludes.
    scaled : bool
        Whether the background is an exposure that was scaled to the counts outside.
    parts : tuple of DatasetPart
        With several datasets: the share of each. These are not stored.
    error : BackgroundError or None
        The error of a fitted background; without it the background is exact.
    """

    counts: Array
    background: Array
    known: Array
    mask: NDArray[np.bool_]
    alpha: Array | None = None
    acceptance: Array | None = None
    shared_off: bool = False
    energies: Array | None = None
    classes: NDArray[np.intp] | None = None
    response: Response = field(default_factory=Response)
    outside: NDArray[np.bool_] | None = None
    scaled: bool = False
    parts: tuple[DatasetPart, ...] = ()
    error: BackgroundError | None = None

    @classmethod
    def of(
        cls, counts: Any, background: Any, known: Any = 0.0, **more: Any
    ) -> "Planes":
        """Take images or stacks of them, which are used where there is background."""
        shape = np.shape(counts)[-2:]
        arrays = np.broadcast_arrays(counts, background, known, more.get("alpha", 0))
        *stacks, alpha = (np.reshape(a, (-1, *shape)).astype(float) for a in arrays)
        mask = (stacks[1] > 0) | (alpha > 0)
        if "alpha" in more:
            level = stacks[1].sum(axis=(1, 2)) / np.maximum(mask.sum(axis=(1, 2)), 1)
            more = {"acceptance": mask * level[:, None, None], **more, "alpha": alpha}
        counts, background, known = (np.where(mask, data, 0) for data in stacks)
        return cls(counts, background, known, mask, **more)

    def __len__(self) -> int:
        """Return the number of planes."""
        return len(self.counts)

    @functools.cached_property
    def used(self) -> NDArray[np.bool_]:
        """The pixels that hold data in any plane."""
        return np.asarray(self.mask[0] if len(self) == 1 else self.mask.any(axis=0))

    @functools.cached_property
    def psf(self) -> Psf | None:
        """The PSF of all planes together, for the spectrum of the response."""
        psfs, signal = self.response.psfs, self.response.signal
        if psfs is None:
            return None
        shares = (self.background if signal is None else signal).sum(axis=(1, 2))
        seen = np.flatnonzero(shares > 0) if shares.any() else np.arange(1)
        return Psf.mixture([psfs[i] for i in seen], shares[seen].tolist())

    @property
    def total(self) -> "Planes":
        """The sum of the planes, as one plane that knows no other spectrum."""
        return self if len(self) == 1 else self._total

    @functools.cached_property
    def _total(self) -> "Planes":
        def summed(data: Array) -> Array:
            return np.asarray(data.sum(axis=0, keepdims=True))

        alpha, acceptance = self.alpha, self.acceptance
        energies, own = self.energies, self.response
        if alpha is not None and acceptance is not None:
            # Weights that are free of the Off counts' noise
            weights = np.where(alpha > 0, acceptance + 1e-300, self.background)
            alpha = summed(alpha * weights) / np.maximum(summed(weights), 1e-300)
            acceptance = summed(weights)
        if energies is not None:
            energies = np.array([[energies.min(), energies.max()]])
        signal = None if own.signal is None else summed(own.signal)
        return replace(
            self,
            counts=summed(self.counts),
            background=summed(self.background),
            known=summed(self.known),
            mask=self.used[None],
            alpha=alpha,
            acceptance=acceptance,
            energies=energies,
            classes=None,
            response=Response(signal, own.has_flux, (self.psf,) if self.psf else None),
            parts=(),
        )

    def each(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> "Planes":
        """Return the result of one change to all arrays that go by plane and pixel."""
        arrays: Any = {
            name: change(data)
            for name in PIXEL_ARRAYS
            if (data := getattr(self, name)) is not None
        }
        response = self.response
        if response.signal is not None:
            response = replace(response, signal=change(response.signal))
        return replace(self, **arrays, response=response)

    def within(self, part: NDArray[np.bool_]) -> "Planes":
        """Return the planes with all but ``part`` masked."""
        return replace(self.each(lambda data: data * part), parts=())

    def with_known(self, counts: Array) -> "Planes":
        """Return the planes with further predicted counts among the known sources."""
        added = np.where(self.mask, counts, 0)
        parts = []
        for part in self.parts:  # each dataset gets the share of its background
            there = (part.plane, *part.place)
            share = part.background / np.maximum(self.background[there], 1e-300)
            own = added[there] * share + (0 if part.known is None else part.known)
            parts.append(part._replace(known=own.astype(np.float32)))
        return replace(self, known=self.known + added, parts=tuple(parts))
