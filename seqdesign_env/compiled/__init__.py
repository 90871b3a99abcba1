"""How the hot loops are compiled by Numba and cached.

A kernel is a compiled function that Python calls (see `jit`). Most kernels work on eight separate
problems at once, and each of those eight places is called a lane (see `lanes`).
"""
