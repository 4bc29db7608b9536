"""Runs tasks on threads or on dask.distributed. It knows nothing of images."""
