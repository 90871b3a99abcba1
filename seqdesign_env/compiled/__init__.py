"""How kernels are compiled (`jit`) and how they work on eight problems at once (`lanes`)."""
