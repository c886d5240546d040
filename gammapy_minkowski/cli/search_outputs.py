"""The files that ``search`` writes."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from .job import FITS_SUFFIXES, PLOT_SUFFIXES, TABLE_SUFFIXES, Job


@dataclass
class SearchOutputs:
    """The paths of each output, named as its option is."""

    output: Path | None = None
    detections: list[Path] = field(default_factory=list)
    sources: list[Path] = field(default_factory=list)
    output_models: Path | None = None
    plot: Path | None = None
    plot_detections: Path | None = None
    plot_goodness_of_fit: Path | None = None
    sensitivity: Path | None = None
    plot_sensitivity: Path | None = None

    @classmethod
    def take_from(cls, options: dict[str, Any]) -> "SearchOutputs":
        """Remove the outputs from ``options``; ``output_dir`` names the usual ones."""
        out = cls(**{one.name: options.pop(one.name) for one in fields(cls)})
        if (folder := options.pop("output_dir")) is not None:
            forms = ("ecsv", "reg")
            out.output = out.output or folder / "maps.fits"
            out.detections = out.detections or [
                folder / f"detections.{f}" for f in forms
            ]
            out.sources = out.sources or [folder / f"sources.{f}" for f in forms]
            out.output_models = out.output_models or folder / "models.yaml"
            out.plot = out.plot or folder / "overview.png"
            out.plot_detections = out.plot_detections or folder
        return out

    def check(self, job: Job) -> None:
        """Refuse a path that cannot be written, or has the wrong suffix."""
        job.expect("--output", self.output)
        job.expect("--detections", self.detections, TABLE_SUFFIXES)
        job.expect("--sources", self.sources, TABLE_SUFFIXES)
        job.expect("--output-models", self.output_models, (".yaml", ".yml"))
        job.expect("--sensitivity", self.sensitivity, FITS_SUFFIXES)
        job.expect("--plot", self.plot, PLOT_SUFFIXES)
        job.expect("--plot-goodness-of-fit", self.plot_goodness_of_fit, PLOT_SUFFIXES)
        job.expect("--plot-sensitivity", self.plot_sensitivity, PLOT_SUFFIXES)
        if (folder := self.plot_detections) is not None:
            if folder.name.lower().endswith(PLOT_SUFFIXES):
                raise ValueError(
                    f"--plot-detections {folder} must be a folder, since each "
                    "detection gets its own file"
                )
            # Those of an earlier search are replaced or removed.
            plots = folder.glob("detection-*.png")
            earlier = {
                path for path in plots if path.stem.partition("-")[2].isdecimal()
            }
            job.expect(
                "--plot-detections", sorted({detection_plot(folder, 0), *earlier})
            )


def detection_plot(folder: Path, row: int) -> Path:
    """Return the file for the plot of one row of the detections."""
    return folder / f"detection-{row}.png"
