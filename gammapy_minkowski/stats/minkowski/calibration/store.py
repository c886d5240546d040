"""Find null distributions in the package or the user's cache, or simulate them."""

import functools
import json
import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from tqdm.auto import tqdm

from ....dos.table import DensityOfStates
from ....exceptions import FileFormatError
from ....utils.files import atomic_write, expand_path
from ....utils.fits_files import label, open_labelled
from ....utils.parallel import run_tasks
from .. import compatibility
from ..correction import stream_key
from ..settings import ScanSettings
from ..statistic import WindowStatistic
from .curves import Calibration
from .grid import point_mean
from .splitting import Curve, simulate_curve

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
# Raise this whenever a statistic or its simulation changes, to retire older curves.
ALGORITHM_VERSION = 1
CACHE_VARIABLE = "GAMMAPY_MINKOWSKI_CACHE"
N_CHAINS = 4000
DEPTH = 17.0  # a probability of 4e-8, or 5.5 sigma; the last stage reaches further
_MAX_CHAIN_PIXELS = 2**22  # bounds the memory and time of very large windows
_FEWEST_CHAINS = 200
_PIXELS_PER_BATCH = 2**19  # large, since windows of one background can share work
_SEED = 1710_03542
_FORMAT_1 = {"window_shape": "square", "algorithm": 1}  # what its keys leave unsaid


class CalibrationKey(NamedTuple):
    """All that a null distribution depends on, but for the background."""

    window: int
    functionals: tuple[str, ...]
    statistic: str
    table: str  # "exact", or the fingerprint of a sampled table
    window_shape: str
    algorithm: int

    @classmethod
    def of(
        cls, settings: ScanSettings, dos: DensityOfStates | None
    ) -> "CalibrationKey":
        """Describe what a scan needs."""
        exact = dos is None or dos.method == "exact"
        table = "exact" if dos is None or exact else dos.fingerprint[:16]
        return cls(
            settings.window,
            settings.functionals,
            settings.statistic,
            table,
            settings.window_shape,
            ALGORITHM_VERSION,
        )

    @property
    def names(self) -> list[str]:
        """The name of its bundled file or cache folder, then any that format 1 used."""
        parts = (f"{self.window:02d}", *self.functionals, self.statistic, self.table)
        stem, rest = "-".join(parts), {name: getattr(self, name) for name in _FORMAT_1}
        old = [stem] if rest == _FORMAT_1 else []
        return [f"{stem}-{self.window_shape}-v{self.algorithm}", *old]


_in_memory: dict[CalibrationKey, dict[int, Curve]] = {}


def cache_folder() -> Path:
    """Return where simulated null distributions are kept."""
    if os.environ.get(CACHE_VARIABLE):
        return expand_path(os.environ[CACHE_VARIABLE])
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(base) / "gammapy-minkowski"


def write_curves(path: Path, key: CalibrationKey, curves: Mapping[int, Curve]) -> None:
    """Store curves as one FITS table, atomically."""
    primary = fits.PrimaryHDU()
    label(primary.header, "calibration", FORMAT_VERSION)
    primary.header["CALKEY"] = json.dumps(key._asdict())
    points = np.repeat(list(curves), [len(curve.values) for curve in curves.values()])
    rows = np.rec.fromarrays(
        [points, *map(np.concatenate, zip(*curves.values(), strict=True))],
        dtype=[("POINT", ">i2"), ("VALUE", ">f8"), ("NEG_LOG_P", ">f4")],
    )
    hdus = fits.HDUList([primary, fits.BinTableHDU(rows, name="CURVES")])
    hdus["CURVES"].add_datasum(when="")
    with atomic_write(path, overwrite=True) as partial:
        hdus.writeto(partial)


def read_curves(path: Path, key: CalibrationKey) -> dict[int, Curve]:
    """Read the curves of a file, which must be of ``key``."""
    with open_labelled(path, "calibration", FORMAT_VERSION) as hdus:
        header = hdus[0].header
        if header["MINKVERS"] == 1:
            stored, column = json.loads(header["SUBJECT"]) | _FORMAT_1, "SURPRISE"
        else:
            stored, column = json.loads(header["CALKEY"]), "NEG_LOG_P"
        if stored != json.loads(json.dumps(key._asdict())):
            raise FileFormatError(f"calibration {path} is not of {key}")
        if hdus["CURVES"].verify_datasum() != 1:
            raise FileFormatError(f"calibration {path} was altered")
        points, values, neg_log_p = (
            np.array(hdus["CURVES"].data[name], dtype=np.float64)
            for name in ("POINT", "VALUE", column)
        )
    return {
        int(point): Curve(values[points == point], neg_log_p[points == point])
        for point in np.unique(points)
    }


@functools.cache
def _bundled(key: CalibrationKey) -> dict[int, Curve]:
    folder = resources.files("gammapy_minkowski.stats.minkowski") / "data"
    for name in key.names:
        if (resource := folder / f"{name}.fits").is_file():
            with resources.as_file(resource) as path:
                return read_curves(path, key)
    return {}


def simulate_point(
    point: int,
    key: CalibrationKey,
    prepared: compatibility.Compatibility,
    n_chains: int = N_CHAINS,
) -> Curve:
    """Simulate one curve. Its seed is fixed, so a lost cache changes no result."""
    affordable = max(_MAX_CHAIN_PIXELS // key.window**2, _FEWEST_CHAINS)
    values, neg_log_p = simulate_curve(
        WindowStatistic(
            key.window,
            key.statistic,
            prepared,
            _PIXELS_PER_BATCH,
            window_shape=key.window_shape,
        ),
        key.window,
        point_mean(point),
        seed=int(stream_key(_SEED, key.window, point % 2**16)),
        n_chains=min(n_chains, affordable),
        depth=DEPTH,
    )
    return Curve(values, neg_log_p.astype(np.float32).astype(np.float64))  # as stored


def _cache_paths(key: CalibrationKey, point: int) -> list[Path]:
    return [cache_folder() / name / f"{point:+04d}.fits" for name in key.names]


def _cached(key: CalibrationKey, points: Iterable[int]) -> Iterator[tuple[int, Curve]]:
    for point in points:
        stored = (path for path in _cache_paths(key, point) if os.access(path, os.R_OK))
        if path := next(stored, None):
            try:
                yield point, read_curves(path, key)[point]
            except (FileFormatError, KeyError) as error:
                raise FileFormatError(
                    f"the cache file {path} is unusable ({error}); delete it, and it "
                    "is simulated anew"
                ) from error


def calibrate(
    points: Sequence[int],
    settings: ScanSettings,
    dos: DensityOfStates | None,
    *,
    n_jobs: int = 1,
    backend: str | None = None,
    progress: bool = False,
) -> Calibration:
    """Return the calibration at these grid points, and cache those that are new."""
    key = CalibrationKey.of(settings, dos)
    curves = _in_memory.setdefault(key, dict(_bundled(key)))
    curves.update(_cached(key, [point for point in points if point not in curves]))
    missing = [point for point in points if point not in curves]
    if missing:
        log.info("Calibrating %d backgrounds into %s", len(missing), cache_folder())
        prepared = compatibility.prepare(
            settings.window, settings.functionals, dos, settings.window_shape
        )
        made = run_tasks(
            simulate_point,
            missing,
            shared=(key, prepared),
            n_jobs=n_jobs,
            backend=backend,
        )
        # Minutes of silence look like a hang: unless asked for, show it on a terminal.
        bar = tqdm(made, "Calibrate", len(missing), disable=False if progress else None)
        failure = None
        for curve, point in zip(bar, missing, strict=True):
            curves[point] = curve
            try:
                write_curves(_cache_paths(key, point)[0], key, {point: curve})
            except OSError as error:
                failure = error
        if failure:
            log.warning(
                "The calibration is kept for this process only (%s); set %s to a "
                "writable folder",
                failure,
                CACHE_VARIABLE,
            )
    needed = {point: curves[point] for point in points}
    return Calibration(
        settings.window, settings.statistic, needed, settings.window_shape
    )
