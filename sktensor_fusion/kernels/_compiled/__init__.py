"""The loops that Numba compiles. They are reached through `kernels._loading.loops`, which imports it on first need."""
