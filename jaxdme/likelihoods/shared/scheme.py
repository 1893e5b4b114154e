"""What is settled about shared matrices before compiling: the nodes, and the steps of time.

A *block* is some series side by side, one in each *column*, with one list of times that
holds all of theirs. Their laws are stacked in one matrix, so a step of them all is one
matrix product. A *row* here is always a row of the data, and an index of −1 stands for none.

Say that rows 0 to 2 are one series at the times 0, 1 and 3, and rows 3 and 4 are another at
0 and 3. With constant forces and one start, their block is, before any padding,

    times     seen       begins     matrix
      0       0   3      0   0        −1
      1       1  −1     −1  −1         0      (for a step of the length 1)
      3       2   4     −1  −1         1      (for a step of the length 2)
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._core.devices import numbers_at_once
from ..._core.types import HostArray
from ...methods.matrices.nodes import Nodes

# The unit of cost is one step of one series. A step of a block has the first as its fixed
# cost, and making a matrix costs the second for each node.
STEP_COST = 12
MATRIX_COST = 16


class Blocks(NamedTuple):
    """C blocks, each with T times and W columns. One block alone has no first axis.

    Attributes:
        times: In increasing order, padded with copies of the last.
        row: One of the data's rows, whose group has the block's dynamics.
        seen: The row that each series observes at each time.
        begins: At a series' first time, which of the layout's `starts` it takes.
        matrix: For the step to each time, which of the layout's `lengths` it has, or else
            which of the block's `distinct_lengths`. None if the layout has neither.
    """

    times: Float[HostArray, "C T"]
    row: Int[HostArray, " C"]
    seen: Int[HostArray, "C T W"]
    begins: Int[HostArray, "C T W"]
    matrix: Int[HostArray, "C T"]

    def chosen(self, indices: np.ndarray) -> "Blocks":
        """Only these blocks. An index of −1 gives one that observes nothing."""
        own = jax.tree.map(lambda a: a[indices], self)
        is_real = indices[:, None, None] >= 0
        seen, begins = (np.where(is_real, a, -1) for a in (own.seen, own.begins))
        return own._replace(seen=seen, begins=begins)

    def with_columns(self, columns: np.ndarray) -> "Blocks":
        """Only these columns of each block. An index of −1 gives an empty one."""
        tables = self.seen, self.begins
        seen, begins = (np.where(columns >= 0, a[..., columns], -1) for a in tables)
        return self._replace(seen=seen, begins=begins)


class Sources(NamedTuple):
    """What to make each distinct start or matrix from, so that it is made only once."""

    time: Float[HostArray, " k"]  # that of the start, or the length of the step
    row: Int[HostArray, " k"]  # one whose group has that start, or those dynamics


class Layout(NamedTuple):
    """The observations in blocks, and the steps that these take.

    Attributes:
        starts: The distinct laws that the series start from.
        lengths: Under constant forces, the distinct steps, which all blocks share.
            Otherwise it is None, and each block makes its own matrices.
        distinct_lengths: Under forces that only jump, the most that a block has, if its
            steps then share enough matrices to save work. Under constant forces it is 1
            if each block has one length. Otherwise it is 0.
        breaks: The room for steps that end on a jump or a kink of a schedule.
        spare: More such room, for breaks that are found only in compiled code.
        reads: For snapshots, the index of the time at which each was taken.
        span: The first and the last time of all the blocks.
    """

    blocks: Blocks
    starts: Sources
    lengths: Sources | None
    distinct_lengths: int
    breaks: int
    spare: int
    reads: Int[HostArray, " rows"]
    span: Float[HostArray, " 2"]

    @property
    def steps(self) -> int:
        """The most that a block takes."""
        return self.blocks.times.shape[1] + self.breaks + self.spare

    def own_matrices(self) -> int:
        """How many each block makes, if the forces change.

        With `distinct_lengths` it needs each length in each piece of the schedule, and a
        step to each side of a break. Otherwise it needs one for each step.
        """
        if self.distinct_lengths:
            return self.distinct_lengths * (self.breaks + 1) + 2 * self.breaks
        return self.steps - self.spare

    def work(self, nodes: int) -> float:
        """Roughly the multiplications in one likelihood."""
        count, times, width = self.blocks.seen.shape
        own = count * self.own_matrices()
        matrices = own if self.lengths is None else len(self.lengths.row)
        products = count * (times + self.breaks) * (width + STEP_COST)
        return float(nodes**2 * (products + MATRIX_COST * nodes * matrices))


class Scheme(NamedTuple):
    """The nodes and the layout. Those of a coarse run have the same shapes.

    Attributes:
        is_coarse: An array, so that a coarse run needs no program of its own.
        points: For exact values, two tables with a line for each row: the masses of a
            law that is all at that value, and the weights that give a density there.
    """

    nodes: Nodes
    layout: Layout
    is_coarse: Any
    points: Any

    def blocks_at_once(self) -> int:
        """As many blocks as fit in the memory of one batch."""
        size, width = len(self.nodes.x), self.layout.blocks.seen.shape[2]
        return max(numbers_at_once() // (self.layout.steps * size * (width + size)), 1)
