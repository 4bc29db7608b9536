"""numba loops over plain arrays. Importing any module here loads numba."""
