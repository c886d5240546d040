"""What a result offers to follow up an alert: its prior, and upper limits."""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import astropy.units as u
import numpy as np
from astropy.table import Table
from gammapy.maps import Map

from ...catalog.rows import FLUX_UNIT
from ...geometry.sky import Array
from ...inputs.prior import Prior, add_credible_levels, trial_weights
from ...modeling.limits import FluxLikelihoods, averaged_limit
from ...plotting.prior import outline_prior
from ...utils.checks import check_number
from ..result import EstimatorMaps
from .limits import FluxScan
from .sensitivity import check_response
from .source_images import check_spatial_model

_Table = TypeVar("_Table", bound=Table)

_IGNORED = 1e-6  # the least probable share of the covered prior, which a limit omits


class FollowUpMaps(EstimatorMaps):
    """The part of `MultiscaleMaps` that knows the prior, and gives upper limits."""

    @property
    def prior_coverage(self) -> float | None:
        """The share of the prior that lies in searched pixels; `None` without one."""
        return self.meta.get("prior_coverage")

    def upper_limit_map(
        self, spatial_model: Any = None, confidence: float = 0.95
    ) -> Map:
        """Map the highest flux that a source centred on each pixel may have.

        The limits come from the profile likelihood, for the estimator's spectrum, and
        allow for the errors of the background. They hold on top of the known sources,
        and do not depend on the prior. They need an exposure and a PSF.

        Parameters
        ----------
        spatial_model : gammapy.modeling.models.SpatialModel, optional
            The source's shape, which is moved to each pixel; by default a point.
        confidence : float
            The one-sided confidence level, between 0.5 and 1.

        Returns
        -------
        gammapy.maps.Map
            The flux in cm-2 s-1, integrated over the whole energy range of the counts.
            Each image has its own limits. Masked pixels are NaN.
        """
        confidence = check_number("confidence", confidence, 0.5, 1, bounds="()")
        used = self._used()
        scan = self._flux_scan(np.flatnonzero(used.any(axis=0)), spatial_model)
        limits = np.full(used.shape, np.inf)
        for number, image in enumerate(limits):
            for index, own in scan.of_image(number):
                image.flat[scan.tiles[index]] = own.upper_limits(confidence)
        return self.planes.to_map(np.where(used, limits, np.nan), FLUX_UNIT)

    def upper_limit(
        self, spatial_model: Any = None, confidence: float = 0.95
    ) -> u.Quantity:
        """Return the highest flux that a source at an unknown position may have.

        The likelihood is averaged over the searched part of the prior, or else over the
        whole field. The limit says nothing of a source outside; see `prior_coverage`.
        All images count together, as for a steady source.

        Parameters
        ----------
        spatial_model, confidence
            As for `upper_limit_map`.

        Returns
        -------
        astropy.units.Quantity
            The flux in cm-2 s-1, integrated over the whole energy range of the counts.
        """
        confidence = check_number("confidence", confidence, 0.5, 1, bounds="()")
        weights = self._used().any(axis=0).ravel().astype(np.float64)
        pixels = np.flatnonzero(weights)
        weights[pixels] = self.planes.sky.solid_angles(pixels)
        if self.prior_coverage is not None:
            weights *= self._images("prior")[0].ravel()
        pixels = np.flatnonzero(weights > _IGNORED * weights.sum() / len(pixels))
        scan = self._flux_scan(pixels, spatial_model)
        joint: dict[int, FluxLikelihoods] = {}
        for number in range(len(self.planes.images)):
            for index, own in scan.of_image(number):
                joint[index] = joint[index].joined(own) if index in joint else own
        parts = [(own, weights[scan.tiles[index]]) for index, own in joint.items()]
        return averaged_limit(parts, confidence) * FLUX_UNIT

    def _flux_scan(self, pixels: Any, spatial_model: Any) -> FluxScan:
        check_spatial_model(spatial_model)
        check_response(self.planes, "an upper limit")
        uncertainty = self.meta["settings"]["background_uncertainty"]
        return FluxScan(self.planes, pixels, spatial_model, uncertainty)

    def _keep_prior(self, prior: Prior) -> None:
        """Store a prior with the maps."""
        stack = functools.partial(np.tile, reps=(len(self.planes.images), 1, 1))
        self["prior"] = self.planes.to_map(stack(prior.density), "deg-2")
        self["credible_level"] = self.planes.to_map(stack(prior.credible_level))
        self.meta["prior_coverage"] = prior.coverage

    def _weights(self) -> Array | None:
        """Return the weights that the search gave its trials."""
        if self.prior_coverage is None:
            return None
        searched = np.asarray(self._used().any(axis=0))
        return trial_weights(self._images("prior")[0], searched)

    def _with_credible_levels(self, table: _Table) -> _Table:
        """Add each row's level in the prior to a table, if there is one."""
        if self.prior_coverage is not None:
            add_credible_levels(
                table, self._images("credible_level")[0], self.planes.sky
            )
        return table

    def _outline_prior(self, axes: Sequence[Any]) -> None:
        """Draw the prior's contours, if there is one."""
        if self.prior_coverage is not None:
            levels = self._images("credible_level")[0]
            outline_prior(axes, levels, self.planes.sky, self.prior_coverage)
