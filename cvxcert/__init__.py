"""Certified worst cases of CVXPY linear programs over polyhedral, binary and ellipsoidal sets.

Names load on first use, so that the command line and worker processes start without CVXPY. They are listed in
``__init__.pyi``.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
