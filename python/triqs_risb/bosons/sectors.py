"""Conserved numbers, and the blocks into which they cut φ.

Every term of the local Hamiltonian, and every hopping that the medium allows, changes the
occupations by an integer vector. Two states share a sector if they differ by a sum of such moves.
This finds N, S_z, orbital parities, J_z modulo 4 and the like without knowing any of them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..operators.fock import Terms, matrix_elements
from ..operators.quasi_modes import QuasiModes
from ..support.arrays import Array

_HASH = np.random.default_rng(0).integers(1, 2**62, 512)


@dataclass(frozen=True)
class Conservation:
    """The allowed moves, as the rows of their (unique) Hermite normal form."""

    n_modes: int
    moves: tuple[tuple[int, ...], ...]

    @classmethod
    def find(cls, terms: Terms, hops: Array, extra_moves: Array) -> Conservation:
        n_modes = len(hops)
        moves = {tuple(move) for move in extra_moves.tolist()}
        hoppings = [((True, i), (False, j)) for i, j in zip(*np.nonzero(hops), strict=True)]
        for monomial in [*terms, *hoppings]:
            move = [0] * n_modes
            for is_dagger, mode in monomial:
                move[mode] += 1 if is_dagger else -1
            moves.add(tuple(move))
        return cls(n_modes, _hermite_form(np.array(sorted(moves), np.int64).reshape(-1, n_modes)))

    def repeated(self, quasi: QuasiModes) -> Conservation:
        """For several copies of the modes, between which particles may hop."""
        own = np.array(self.moves, np.int64).reshape(-1, self.n_modes)
        hops = quasi.parents[:, None] == quasi.parents
        return Conservation.find({}, hops, np.pad(own, ((0, 0), (0, quasi.size - self.n_modes))))

    def reduce(self, occupations: Array) -> Array:
        """One representative for all occupation vectors of a sector."""
        by_mode = np.array(occupations.T, np.int64, order="C")
        for move in self.moves:
            modes = [mode for mode, entry in enumerate(move) if entry]
            times = by_mode[modes[0]] // move[modes[0]]
            for mode in modes:
                by_mode[mode] -= times * move[mode]
        return by_mode.T

    def labels(self, occupations: Array) -> Array:
        labels: Array = self.reduce(occupations) @ _HASH[: self.n_modes]
        return labels

    @cached_property
    def classes(self) -> list[Array]:
        """Groups of modes with equal charges: R, Λ and ρ have no entries between groups."""
        labels = self.labels(np.eye(self.n_modes, dtype=np.int64))
        return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]

    def census(self, quasi: QuasiModes) -> tuple[Array, Array, Array]:
        """Label, particle number and size of each sector. No state is enumerated."""
        occupations, steps = _vacuum_and_steps(quasi, np.int64)
        sizes: Array = np.ones(1)
        for step in steps:
            occupations = np.concatenate([occupations, occupations + step])
            labels, first, index = np.unique(
                self.labels(occupations), return_index=True, return_inverse=True
            )
            occupations, sizes = occupations[first], np.bincount(index, np.tile(sizes, 2))
        return labels, occupations.sum(axis=1), sizes

    def sort_states(self, quasi: QuasiModes) -> tuple[dict[int, Array], Array, Array]:
        """States by label; an occupation vector for each label; each state's place in there."""
        occupations, steps = _vacuum_and_steps(quasi, np.int8)
        for step in steps:
            occupations = np.concatenate([occupations, occupations + step])
        chunks = np.array_split(occupations, 1 + len(occupations) // 2**16)
        labels = np.concatenate([self.labels(chunk) for chunk in chunks])
        order = np.argsort(labels, kind="stable")
        distinct, starts, sizes = np.unique(labels[order], return_index=True, return_counts=True)
        places = np.empty(len(order), np.int64)
        places[order] = np.arange(len(order)) - np.repeat(starts, sizes)
        states = {
            label: order[start : start + size]
            for label, start, size in zip(distinct.tolist(), starts, sizes, strict=True)
        }
        return states, occupations[order[starts]].astype(np.int64), places


def _vacuum_and_steps(quasi: QuasiModes, dtype: type) -> tuple[Array, Array]:
    """Counting from the filled ghosts gives the quasiparticles the labels of their electrons."""
    steps: Array = np.eye(quasi.n_modes, dtype=dtype)[quasi.parents]
    filled = steps[quasi.n_modes : quasi.n_modes + quasi.n_filled]
    return -filled.sum(axis=0, keepdims=True, dtype=dtype), steps


def _hermite_form(moves: Array) -> tuple[tuple[int, ...], ...]:
    rows: list[Array] = []
    for column in range(moves.shape[1]):
        while len(active := np.flatnonzero(moves[:, column])):
            pivot = moves[active[np.argmin(abs(moves[active, column]))]]
            pivot = pivot * np.sign(pivot[column])
            moves = moves - (moves[:, column, None] // pivot[column]) * pivot
            if moves[:, column].any():
                moves = np.vstack([moves, pivot])
            else:
                rows = [row - row[column] // pivot[column] * pivot for row in rows] + [pivot]
    return tuple(tuple(row.tolist()) for row in rows)


@dataclass(frozen=True)
class Blocks:
    """Blocks of one shape, stored one after another so that one matmul serves them all."""

    span: slice
    shape: tuple[int, int, int]
    valences: Array  # [block]

    def view(self, vector: Array) -> Array:
        return vector[self.span].reshape(self.shape)

    def share(self, part: int, parts: int, vector: Array) -> Array:
        """A view of some columns."""
        width = self.shape[2]
        return self.view(vector)[..., width * part // parts : width * (part + 1) // parts]


@dataclass(frozen=True)
class Stack(Blocks):
    rows: Array  # [block, row]: electron states
    columns: Array  # [block, column]: quasiparticle states


class Layout:
    """Where φ[A, n] sits in a flat vector: at ``row_offset[A] + column_place[n]``."""

    def __init__(
        self, conservation: Conservation, quasi: QuasiModes, valences: tuple[int, int]
    ) -> None:
        self.conservation, self.quasi, self.valences = conservation, quasi, valences
        self.n_modes = conservation.n_modes
        electrons = conservation.sort_states(QuasiModes(self.n_modes))
        self.rows, self.occupations, self.row_place = electrons
        self.columns, _, self.column_place = (
            conservation.sort_states(quasi) if quasi.ghosts else electrons
        )
        counts = dict(zip(self.rows, self.occupations.sum(axis=1).tolist(), strict=True))
        shapes = {
            label: (len(states), len(self.columns[label]))
            for label, states in self.rows.items()
            if valences[0] <= counts[label] <= valences[1]
        }
        self.kept = set(shapes)
        self.row_offset = np.full(2**self.n_modes, -1, np.int64)
        self.stacks: list[Stack] = []
        self.size = 0
        for (height, width), count in sorted(Counter(shapes.values()).items(), reverse=True):
            labels = [label for label, shape in shapes.items() if shape == (height, width)]
            stack = Stack(
                slice(self.size, self.size + count * height * width),
                (count, height, width),
                np.array([counts[label] for label in labels]),
                np.array([self.rows[label] for label in labels]),
                np.array([self.columns[label] for label in labels]),
            )
            self.row_offset[stack.rows.ravel()] = self.size + width * np.arange(count * height)
            self.stacks.append(stack)
            self.size = stack.span.stop

    @cached_property
    def valence(self) -> Array:
        return self.flatten([s.valences[:, None, None] for s in self.stacks])

    @cached_property
    def row_states(self) -> Array:
        return self.flatten([s.rows[:, :, None].astype(np.int32) for s in self.stacks])

    @cached_property
    def column_states(self) -> Array:
        return self.flatten([s.columns[:, None].astype(np.int32) for s in self.stacks])

    def operator(self, terms: Terms, dtype: type) -> Array:
        """The square blocks of an electron operator that respects the sectors, as a flat vector."""
        start, size = np.zeros(2**self.n_modes, np.int64), 0
        for stack in self.stacks:
            start[stack.rows.ravel()] = size + stack.shape[1] * np.arange(stack.rows.size)
            size += stack.shape[1] * stack.rows.size
        states = np.flatnonzero(self.row_offset >= 0)
        final, initial, values = matrix_elements(terms, self.n_modes, states)
        flat: Array = np.zeros(size, dtype)
        values = values.astype(complex) if dtype is complex else values.real
        np.add.at(flat, start[final] + self.row_place[initial], values)
        return flat

    def flatten(self, arrays: Sequence[Array]) -> Array:
        """One value for each amplitude, from arrays that broadcast to the stacks."""
        flat = np.empty(self.size, arrays[0].dtype)
        for stack, array in zip(self.stacks, arrays, strict=True):
            stack.view(flat)[...] = array
        return flat
