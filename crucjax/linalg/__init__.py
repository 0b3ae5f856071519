"""Kernels for many small matrices at once. All tuning for a platform is here or in `jaxutil`."""
