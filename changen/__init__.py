"""Labelled change-detection data from single-date overhead images.

The public API is the command line and `__all__`, which `__init__.pyi` lists. Names load on first
use, so that `changen --help` does not wait for PyTorch.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
