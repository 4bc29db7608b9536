"""Datasets as xarray knows them: NetCDF files, and zarr groups of variables with named dimensions."""
