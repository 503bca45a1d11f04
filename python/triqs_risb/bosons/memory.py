"""How much memory a site needs, found before anything large is allocated."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..errors import ShellTooLargeError
from ..operators.quasi_modes import QuasiModes
from ..support.memory import ALWAYS_FITS, memory_limit, shortage
from .sectors import Conservation

_LARGEST_EXPONENT = 500  # keeps the estimate a finite float
_FEW_VECTORS = 2e7  # bytes; an eigensolver runs too often to ask the system each time
_MARGIN = 4  # for memory that only buys speed: other processes may want it
_MOST_EMBEDDED_MODES = 30  # a Fock state is a 32-bit integer
_NARROW = "Narrow the valence window with valences=(low, high), or use fewer orbitals or ghosts."


def _refuse_above_limit(needed: float, subject: str, advice: str) -> None:
    if needed > ALWAYS_FITS and needed > (limit := memory_limit()):
        raise ShellTooLargeError(f"{subject} {shortage(needed, limit)}. {advice}")


def check_state_tables(quasi: QuasiModes) -> None:
    """The tables over Fock states alone, which no symmetry or valence window shrinks."""
    needed = 2.0 ** min(quasi.size, _LARGEST_EXPONENT) * (2 * quasi.n_modes + 48)
    _refuse_above_limit(
        needed,
        f"A shell of {quasi.n_modes} spin-orbitals needs more than",
        "Use fewer orbitals or ghosts.",
    )


def count_amplitudes(
    conservation: Conservation, quasi: QuasiModes, valences: tuple[int, int]
) -> float:
    """Those between Fock states."""
    labels, numbers, heights = conservation.census(QuasiModes(quasi.n_modes))
    quasi_labels, _, widths = conservation.census(quasi)
    kept = (valences[0] <= numbers) & (numbers <= valences[1])
    return float((heights * widths[np.searchsorted(quasi_labels, labels)])[kept].sum())


def _descent(count: float, quasi: QuasiModes, itemsize: int) -> float:
    """Four sets of images, the matrix T, and the Krylov vectors."""
    modes = quasi.n_modes + quasi.size
    return count * (4 * modes * itemsize + modes / 2 * (itemsize + 4) + 60 * itemsize)


def check_amplitudes(count: float, quasi: QuasiModes, itemsize: int) -> None:
    _refuse_above_limit(
        _descent(count, quasi, itemsize),
        f"A shell with {count:,.0f} amplitudes needs about",
        _NARROW,
    )


def fits_twice(sites: Iterable[tuple[int, QuasiModes]]) -> bool:
    """Whether two descents fit with a wide margin, with so many real numbers on each site."""
    return _MARGIN * 2 * sum(_descent(*site, 8) for site in sites) < memory_limit()


def check_sorting(states: int, generators: int, amplitudes: int, itemsize: int) -> None:
    """A group's matrices over the most numerous valence, and a basis for all Fock states."""
    _refuse_above_limit(
        16.0 * states**2 * (2 * generators + 3) + amplitudes * (3 * itemsize + 16),
        f"Sorting {states:,} states of one valence by their symmetry needs about",
        _NARROW,
    )


def check_embedding_tables(n_modes: int, copies: int) -> None:
    """The tables over the Fock states of an impurity with a bath, and its local state."""
    all_modes = n_modes * (copies + 1)
    states, bath, local = (
        2.0 ** min(modes, _LARGEST_EXPONENT) for modes in (all_modes, n_modes * copies, 2 * n_modes)
    )
    subject = (
        f"At a true temperature, {n_modes} spin-orbitals with {all_modes - n_modes} bath modes"
    )
    advice = "Use fewer orbitals or ghosts."
    needed = 4 * states + bath * (2 * n_modes + 48) + 160 * local
    _refuse_above_limit(needed, f"{subject} need more than", advice)
    if all_modes > _MOST_EMBEDDED_MODES:
        raise ShellTooLargeError(f"{subject} exceed {_MOST_EMBEDDED_MODES} modes. {advice}")


def check_sectors(entries: float, itemsize: int) -> None:
    """The sparse matrices of an impurity with a bath, and as much again while they are built."""
    _refuse_above_limit(
        2 * entries * (itemsize + 6),
        "At a true temperature, the Hamiltonian of the shell with its bath needs about",
        "Use fewer orbitals or ghosts.",
    )


def check_thermal_states(size: int, vectors: int, itemsize: int) -> None:
    """An eigensolver's basis, its images, and as much again for the work."""
    if (needed := 4.0 * size * vectors * itemsize) > _FEW_VECTORS:
        _refuse_above_limit(
            needed,
            f"The states that carry weight at this temperature, among {size:,}, need about",
            "Raise beta, or use fewer orbitals or ghosts.",
        )
