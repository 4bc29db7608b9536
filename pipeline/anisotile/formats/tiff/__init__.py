"""TIFF, and the kinds of metadata that it carries."""
