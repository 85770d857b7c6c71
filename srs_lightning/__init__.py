"""Steer a frozen language model toward a reward while it decodes."""

import lazy_loader

__version__ = "0.2.0"

# The stub beside this file lists the public names. Each loads on first use, so that the shapers and `srs --help`
# do not wait for transformers or Lightning.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
