"""Clustered regression with unknown clusters.

Reduce the rows with `summarize`, fit the sums with a method, and `predict`. Names load on first
use, so importing the package, or asking the command line for help, does not wait for JAX.
"""

import lazy_loader

__version__ = "0.1.0"

# The public names are listed once, in __init__.pyi, where type checkers read them too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
