"""A JAX Monte Carlo engine for adaptive LQR with a pre-trained, possibly wrong, basis.

Names load on first use, so that importing is instant and changes no JAX setting.
"""

from typing import Any

import lazy_loader

from jaxlqr._version import __version__ as __version__

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name in __all__:  # on a new machine, the C++ builds while JAX loads
        from jaxlqr.compiling.libraries import prepare_usual

        prepare_usual()
    return _load(name)
