"""The numbers by which schedules and records know the paper's blocks. A family takes one for each of its members."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator

import numpy as np

from recon.engine.primitives.block import Block
from recon.problem import Expression, Problem, Term, Variable

BlockKey = int | Variable | Term


class Numbering:
    """For ``blocks`` in the order of their ``index``: the problem's, and then any that a geometry has added."""

    def __init__(self, problem: Problem, blocks: list[Block]) -> None:
        self._indices = {key: index for index, key in enumerate(problem.blocks)}
        self.sizes = [block.size for block in blocks]
        self.firsts: list[int] = np.cumsum([0, *self.sizes[:-1]]).tolist()
        self.count = sum(self.sizes)
        self._owners = np.repeat(np.arange(len(blocks)), self.sizes)

    def numbers(self, key: BlockKey) -> range:
        if isinstance(key, Expression) or not hasattr(key, "__index__"):
            if not isinstance(key, Variable | Term) or key not in self._indices:
                raise ValueError(f"{key!r} is not a variable or a term of this problem")
            index = self._indices[key]
            return range(self.firsts[index], self.firsts[index] + self.sizes[index])
        if not 0 <= (number := operator.index(key)) < self.count:
            raise ValueError(f"there is no block {number}: this problem's blocks are numbered 0 to {self.count - 1}")
        return range(number, number + 1)

    def number(self, key: BlockKey) -> int:
        return self.numbers(key)[0]

    def index(self, key: BlockKey) -> int:
        """``Block.index``, for a step or a weight, which a family shares."""
        numbers = self.numbers(key)
        if len(numbers) < self.sizes[index := int(self._owners[numbers[0]])]:
            raise ValueError(f"block {key} is one of a family, which shares its step and weight: name the whole of it")
        return index

    def expand(self, keys: Iterable[BlockKey]) -> tuple[np.ndarray, list[int] | int]:
        """The numbers of all ``keys``, and how many each has."""
        keys = list(keys)
        if set(map(type, keys)) <= {int, np.int64}:
            numbers = np.array(keys, np.int64)
            if not keys or 0 <= numbers.min() <= numbers.max() < self.count:
                return numbers, 1
        ranges = [self.numbers(key) for key in keys]
        return np.concatenate([np.arange(part.start, part.stop) for part in ranges]), list(map(len, ranges))

    def by_family(self, numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each ``Block.index`` among ``numbers``, which ascend, with its share of them."""
        begin = 0
        while begin < len(numbers):
            index = int(self._owners[numbers[begin]])
            end = int(numbers.searchsorted(self.firsts[index] + self.sizes[index]))
            yield index, numbers[begin:end]
            begin = end
