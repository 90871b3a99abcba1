"""How kernels are compiled and cached, and how they work on eight problems at once (`lanes`)."""
