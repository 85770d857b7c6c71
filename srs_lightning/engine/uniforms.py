"""The next uniform numbers of NumPy's random streams, computed on a device when there are too many for the host.

NumPy's generator is PCG64. Each draw changes its 128-bit state s to A·s + increment, and scrambles that into 64 bits.
So the state at the k-th draw is s + (1 + A + … + A^(k−1))·d, where d is the first draw's change. The sums of powers
are the same for every stream, and a device can work out all the states at once.
"""

from collections.abc import Sequence
from functools import cache, partial
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor, nn

from srs_lightning.engine.launching import later

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645  # A
_MODULUS = 1 << 128


def uniforms(streams: Sequence[np.random.Generator], size: int, device: torch.device) -> np.ndarray | partial:
    """Each stream's `random(size)` in float32, as an input or a part of a step on that device: (streams, size)."""
    if device.type in ("cpu", "mps"):  # NumPy is the faster on a CPU, and MPS has no float64
        return np.stack([stream.random(size).astype(np.float32) for stream in streams])
    return later(_from_terms, _sums_of_powers(size, device), np.stack([_terms(stream, size) for stream in streams]))


def _terms(stream: np.random.Generator, size: int) -> np.ndarray:
    """d·2^(16i) for i below 8, and then s, each in 32-bit words: (9, 4). The stream moves on by `size` draws."""
    pcg = stream.bit_generator.state["state"]
    stream.bit_generator.advance(size)  # type: ignore[attr-defined]
    change = (_MULTIPLIER - 1) * pcg["state"] + pcg["inc"]
    return _digits([*(change << shift for shift in range(0, 128, 16)), pcg["state"]], "<u4")


@cache
def _sums_of_powers(size: int, device: torch.device) -> nn.Module:
    """What multiplies the nine terms at each draw: the sum's eight 16-bit digits, and then 1: (9, size).

    A Module holds them, since a step would pad and copy a bare tensor as one of its inputs.
    """
    sums = accumulate(range(size - 1), lambda total, _: (total * _MULTIPLIER + 1) % _MODULUS, initial=1)
    table = nn.Module()
    table.register_buffer("factors", torch.from_numpy(np.vstack([_digits(list(sums), "<u2").T, [1] * size])).to(device))
    return table


def _digits(numbers: list[int], dtype: str) -> np.ndarray:
    """The numbers modulo 2^128, split into digits of that type, the lowest first: (numbers, digits), in float64."""
    written = b"".join((number % _MODULUS).to_bytes(16, "little") for number in numbers)
    return np.frombuffer(written, dtype).reshape(len(numbers), -1).astype(np.float64)


def _from_terms(table: nn.Module, terms: Tensor) -> Tensor:
    """Long multiplication, a 32-bit word at a time. The sums stay below 2^53, so float64 holds them exactly."""
    words: list[Tensor] = []  # of the states, the lowest first: (streams, size) each
    carry: Tensor | int = 0
    for term_words in terms.unbind(-1):  # (streams, 9)
        total = (term_words @ table.factors).long() + carry  # type: ignore[operator]
        words.append(total & 0xFFFFFFFF)
        carry = total >> 32
    # PCG64's output is the XOR of the state's halves, rotated to the right by the state's top six bits.
    folded, rotation = ((words[3] ^ words[1]) << 32) | (words[2] ^ words[0]), words[3] >> 26
    top_bits = torch.full_like(rotation, -2) << (63 - rotation)  # where the lowest bits come round to
    bits = ((folded >> rotation) & ~top_bits) | (folded << 1 << (63 - rotation))
    return ((bits >> 11) & (2**53 - 1)).float() * 2**-53
