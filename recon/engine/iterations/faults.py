"""Find the block to blame for a NaN."""

import math

import torch
from torch import Tensor

from recon.engine.primitives.block import Block


class Faults:
    """Names the first block that returned NaN. On a device that costs no wait until the next stopping check."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = {block.index: block for block in blocks}
        self._first: Tensor | None = None

    def note(self, block: int, checksum: Tensor | None) -> None:
        if checksum is None:
            return
        if checksum.device.type == "cpu":
            if not math.isfinite(checksum):
                raise self.blocks[block].not_finite()
            return
        mark = torch.where(torch.isfinite(checksum), -1, block)
        self._first = mark if self._first is None else torch.where(self._first < 0, mark, self._first)

    def check(self) -> None:
        if self._first is not None and (block := int(self._first)) >= 0:
            raise self.blocks[block].not_finite()
