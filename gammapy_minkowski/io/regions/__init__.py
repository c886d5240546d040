"""Region files: DS9, CRTF and FITS."""
