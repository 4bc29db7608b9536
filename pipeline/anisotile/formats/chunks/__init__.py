"""Our own zarr chunk code. It reads and writes zarr arrays, and stores a run's work for every format."""
