"""LLM-as-a-judge: a language model compares two methods' responses, and wins, ties and losses are counted."""

import lazy_loader

# The stub beside this file lists the names. Each loads on first use, so that reading a config imports no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
