"""numba loops over plain arrays. Importing any module here but `workspace` loads numba."""
