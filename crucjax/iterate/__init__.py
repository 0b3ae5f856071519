"""The one loop of the iterative methods, its derivative, and two accelerators."""
