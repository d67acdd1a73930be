"""Optimal quotes and last-look decisions for spot FX dealers.

The names in `__all__` are the whole public interface, and `__init__.pyi` lists them. Each loads on
first use, so that a process that only prices never imports SciPy.
"""

import lazy_loader

__version__ = "2.0.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.append("__version__")
