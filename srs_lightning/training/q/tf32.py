"""Training Q on a GPU's tensor cores. Its float32 matmuls are nearly all of an epoch, and need no more than TF32."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning import Callback


@contextmanager
def tf32_unless_chosen() -> Iterator[None]:
    """Use TF32 within the block. A user who has called `torch.set_float32_matmul_precision` keeps that precision."""
    matmul = torch.backends.cuda.matmul
    before = matmul.fp32_precision
    matmul.fp32_precision = "tf32" if before == "none" else before
    try:
        yield
    finally:
        matmul.fp32_precision = before


class TF32Steps(Callback):
    """Uses TF32 in the training steps alone, so that a float32 policy samples and decodes as it does elsewhere."""

    def __init__(self) -> None:
        self._step = ExitStack()

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self._step.enter_context(tf32_unless_chosen())

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self._step.close()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self._step.close()
