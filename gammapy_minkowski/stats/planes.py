"""The data of one image, as they are searched, fitted and stored."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from .psf import Psf
from .response import Response

Array = NDArray[np.float64]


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

    def variance(self, background: Array, sigma: float) -> Array:
        """Return what the fit adds to the variance of a smoothed residual, by pixel.

        The residual is summed with the weights exp(-r^2 / 2 sigma^2), in pixels.
        ``background`` is the sum of the planes' backgrounds times their own weights.
        The result is negative where the fit follows the counts.
        """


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
        more |= {"alpha": alpha} if "alpha" in more else {}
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

        alpha, energies, own = None, self.energies, self.response
        if self.alpha is not None:
            # Each plane's mean background, since a pixel's own follows its Off events.
            sizes = np.maximum(self.mask.sum(axis=(1, 2)), 1)
            levels = np.maximum(self.background.sum(axis=(1, 2)) / sizes, 1e-30)
            weights = self.mask * levels[:, None, None]
            alpha = summed(self.alpha * weights) / np.maximum(summed(weights), 1e-300)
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
            energies=energies,
            classes=None,
            response=Response(signal, own.has_flux, self.psf and (self.psf,)),
            parts=(),
        )

    def within(self, part: NDArray[np.bool_]) -> "Planes":
        """Return the planes with all but ``part`` masked."""
        signal = self.response.signal
        return replace(
            self,
            counts=self.counts * part,
            background=self.background * part,
            known=self.known * part,
            mask=self.mask & part,
            alpha=None if self.alpha is None else self.alpha * part,
            response=replace(
                self.response, signal=None if signal is None else signal * part
            ),
            parts=(),
        )
