"""Unloading models and freeing their memory."""

import gc

import torch


def forget(owner: object, *cached: str) -> None:
    """Drop the cached properties that hold a model, and free its memory."""
    if held := vars(owner).keys() & cached:
        for name in held:
            delattr(owner, name)
        free_memory()


def free_memory() -> None:
    gc.collect()
    if torch.cuda.is_available():
        torch.cuda.empty_cache()
