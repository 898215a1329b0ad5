"""The kinds of matrix behind one interface, their sketches, and compiled kernels."""
