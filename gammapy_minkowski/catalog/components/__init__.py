"""The sources within detections: Gaussians behind the PSF, fitted together."""
