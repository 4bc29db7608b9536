"""Zarr 2 and 3, plain and as OME-Zarr."""
