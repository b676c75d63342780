"""The Numba kernels. Importing any module of this package imports Numba."""
