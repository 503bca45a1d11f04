"""The states of N particles, sorted into the irreducible representations of a group.

A generic member of the group's algebra tells the components of all representations apart: each
of its eigenspaces holds one component of every multiplet of one kind. A second member links the
components of a kind, and shows whether the sorting is right.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..support.arrays import Array, dagger, hermitian_part
from ..support.threads import thread_map
from .compounds import by_rows, threads_for

_DEGENERATE = 1e-9
_FAINT = 1e-5  # rounding gives such links between the states beside a narrow gap


class NoRepresentationError(Exception):
    """The generators do not act as assumed, or not with real numbers."""


@dataclass(frozen=True, eq=False)
class Irrep:
    """All multiplets of one kind. ``columns[component, multiplet]`` are their basis vectors."""

    count: int
    columns: Array
    valences: Array  # [multiplet]

    @property
    def dimension(self) -> int:
        return len(self.columns)

    @property
    def size(self) -> int:
        return len(self.valences)


def _unitary_part(matrices: Array) -> Array:
    left, values, right = np.linalg.svd(matrices)
    if (values[..., -1] < (1 - 1e-3) * values[..., 0]).any():
        raise NoRepresentationError
    return np.asarray(left @ right)


def _product(matrix: Array, columns: Array) -> Array:
    parts = np.array_split(matrix, threads := threads_for(len(matrix)))
    return np.concatenate(thread_map(lambda rows: rows @ columns, parts, threads))


class Shelf:
    """An orthonormal basis of the states with ``count`` particles, in blocks by sector.

    ``sectors`` lists places among these states. ``valences`` is a number for each state that the
    group conserves, and that each multiplet is to have sharply.
    """

    def __init__(
        self,
        count: int,
        sectors: list[Array],
        valences: Array,
        generators: Array,
        dtype: type,
        random: np.random.Generator,
    ) -> None:
        self.count, self.sectors, self.size = count, sectors, len(valences)
        self._dtype, self._random = dtype, random
        bounds = np.cumsum([0, *map(len, sectors)])
        self.spans = [slice(*ends) for ends in pairwise(bounds.tolist())]
        self.bases: list[Array] = []
        self._components: list[tuple[int, Array]] = []  # the sector, and a view of its basis
        self._split(self._member(generators))
        self._sizes = np.array([vectors.shape[1] for _, vectors in self._components])
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._kinds = np.full(len(self._sizes), -1)
        self.irreps: list[Irrep] = []
        member = self._member(generators)
        for first, (sector, vectors) in enumerate(self._components):
            if self._kinds[first] < 0:
                own = _sharpened(vectors, valences[sectors[sector]])
                self.irreps.append(Irrep(count, self._linked(first, member), own))

    def _member(self, generators: Array) -> Array:
        weights = np.exp(2j * np.pi * self._random.random(len(generators)))
        weights *= self._random.uniform(1, 2, len(weights))
        member: Array = np.empty(generators.shape[1:], self._dtype)

        def fill(rows: slice) -> None:
            part = weights @ generators[:, rows].swapaxes(0, 1)
            member[rows] = part if self._dtype is complex else part.real

        by_rows(fill, len(member))
        return member

    def _split(self, member: Array) -> None:
        """A generator may only lead out of a sector, so paths through the others count too."""
        order = np.concatenate(self.sectors)
        own = [2 * hermitian_part(member[np.ix_(places, places)]) for places in self.sectors]
        shifted = [block + self._random.uniform(-1, 1) * np.eye(len(block)) for block in own]

        def spectrum(sector: int) -> tuple[Array, Array]:
            rows = member[self.sectors[sector]].take(order, axis=1)
            paths = np.hstack(
                [rows[:, span] @ x for span, x in zip(self.spans, shifted, strict=True)]
            )
            return np.linalg.eigh(own[sector] + 0.3 * paths @ dagger(rows))

        spectra = thread_map(spectrum, range(len(own)), threads_for(self.size))
        for sector, (values, vectors) in enumerate(spectra):
            cuts = [0, *(np.flatnonzero(np.diff(values) > _DEGENERATE) + 1).tolist(), len(values)]
            self.bases.append(vectors)
            self._components += [(sector, vectors[:, a:b]) for a, b in pairwise(cuts)]

    def _columns(self, components: Array) -> Array:
        return np.asarray(self._starts[components, None] + np.arange(self._sizes[components[0]]))

    def _strengths(self, coefficients: Array) -> Array:
        squares = (abs(coefficients) ** 2).mean(axis=1)
        return np.sqrt(np.add.reduceat(squares, self._starts))

    def _linked(self, first: int, member: Array) -> Array:
        """Collect the components of one kind, and turn each to list the multiplets alike."""
        kind, size = len(self.irreps), self._sizes[first]
        self._kinds[first], one = kind, np.eye(size)
        while True:
            columns = self._columns(np.flatnonzero(self._kinds == kind))
            mixture: Array = np.zeros((self.size, size), self._dtype)
            mixture[columns] = self._random.uniform(1, 2, (len(columns), 1, 1)) * one
            links = self.coefficients(_product(member, self.vectors(mixture)))
            if abs(links[columns] - links[columns[:, :1], :1] * one).max() > 10 * _FAINT:
                raise NoRepresentationError
            strengths = self._strengths(links) * (self._kinds != kind)
            if strengths.max() < 10 * _FAINT:
                return columns
            new = np.flatnonzero(strengths > 0.03 * strengths.max())
            if (self._kinds[new] >= 0).any() or (self._sizes[new] != size).any():
                raise NoRepresentationError
            for component, turn in zip(new, _unitary_part(links[self._columns(new)]), strict=True):
                vectors = self._components[component][1]
                vectors[...] = vectors @ turn
            self._kinds[new] = kind

    def coefficients(self, vectors: Array) -> Array:
        """Of some columns, in this basis."""
        parts = zip(self.bases, self.sectors, strict=True)
        pieces = [basis.T @ vectors[places].conj() for basis, places in parts]
        return np.concatenate(pieces).conj()

    def vectors(self, coefficients: Array) -> Array:
        result = np.empty_like(coefficients)
        for basis, places, span in zip(self.bases, self.sectors, self.spans, strict=True):
            result[places] = basis @ coefficients[span]
        return result

    def basis_vectors(self, columns: Array) -> Array:
        result: Array = np.zeros((self.size, len(columns)), self._dtype)
        for basis, places, span in zip(self.bases, self.sectors, self.spans, strict=True):
            inside = np.flatnonzero((span.start <= columns) & (columns < span.stop))
            result[places[:, None], inside] = basis[:, columns[inside] - span.start]
        return result

    def turn_multiplets(self, irrep: Irrep, turn: Array) -> None:
        for component in np.searchsorted(self._starts, irrep.columns[:, 0]):
            vectors = self._components[component][1]
            vectors[...] = vectors @ turn

    def mirror_images(self, reversal: Array) -> list[tuple[Irrep, Array]]:
        """For each kind, into which an antiunitary symmetry turns it, and how its multiplets."""
        first = self.basis_vectors(np.concatenate([irrep.columns[0] for irrep in self.irreps]))
        cuts = np.cumsum([irrep.size for irrep in self.irreps])[:-1]
        images = []
        for links in np.split(self.coefficients(reversal @ first.conj()), cuts, axis=1):
            strengths = self._strengths(links)
            best = strengths.argmax(0, keepdims=True)
            partner = self.irreps[self._kinds[best[0]]]
            strays = strengths[self._kinds != self._kinds[best]]
            if partner.size != links.shape[1] or (strays > 10 * _FAINT).any():
                raise NoRepresentationError
            images.append((partner, _unitary_part(links[self._columns(best)[0]])))
        return images


def _sharpened(vectors: Array, valences: Array) -> Array:
    """Turn the vectors, in place, until each has one valence. Returns those."""
    if valences.min() == valences.max():
        return np.full(vectors.shape[1], valences[0])
    values, turn = np.linalg.eigh(dagger(vectors) @ (valences[:, None] * vectors))
    vectors[...] = vectors @ turn
    return np.asarray(np.rint(values), np.int64)
