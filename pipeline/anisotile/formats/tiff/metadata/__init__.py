"""The kinds of metadata that a TIFF carries."""
