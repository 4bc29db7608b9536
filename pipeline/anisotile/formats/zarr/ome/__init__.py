"""What OME-Zarr adds to zarr, beyond the writer of one image."""
