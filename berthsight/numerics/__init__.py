"""How kernels are compiled and cached, vector instructions, 3-vectors, and the solvers that kernels share."""
