"""Bands with correlated sites in them: what LatticeSolver and MaterialSolver have in common."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..media.lattice import Block, LatticeMedium
from ..operators import fock
from ..operators.structure import Structure
from ..results.solution import Solution
from ..saddle.problem import Place, Site, ghost_hosts, valence_window
from ..solving.request import Request
from ..support import checks
from ..support.arrays import Array
from ..support.parallel import Team
from ..support.threads import single_threaded_blas


class Cell:
    """``h[block]`` holds this rank's k-points, with the orbitals ``modes[block]`` first."""

    def __init__(
        self,
        h: Mapping[str, Array],
        modes: Mapping[str, Array],
        weights: Array,
        sites: Sequence[tuple[Structure, tuple[Place, ...]]],
        beta: float,
        team: Team,
    ) -> None:
        self.h, self.modes, self.weights, self.team = h, modes, weights, team
        self.sites = [
            Site(structure, {}, places, (0, structure.size)) for structure, places in sites
        ]
        blocks = [Block(h[name], modes[name]) for name in h]
        places = [place.modes for site in self.sites for place in site.places]
        with single_threaded_blas():
            self.medium = LatticeMedium(blocks, weights, places, beta, team)

    def dress(
        self,
        interactions: Sequence[Any],
        seeds: Sequence[Any],
        valences: Sequence[Any],
        ghost_orbitals: Sequence[Any],
    ) -> list[Site]:
        """The sites with the user's operators, fields, windows and choices of orbitals."""
        return [
            replace(
                site,
                interaction=fock.hamiltonian_terms(h_int, site.structure),
                valences=valence_window(window, site.size),
                has_own_window=window is not None,
                seed=None if seed is None else site.structure.field("seed", seed),
                hosts=ghost_hosts(orbitals, site.structure),
            )
            for site, h_int, seed, window, orbitals in zip(
                self.sites, interactions, seeds, valences, ghost_orbitals, strict=True
            )
        ]

    def solve(
        self, request: Request, pose: Callable[[], Sequence[Site]], filling: Any, mu: Any
    ) -> Solution:
        """On all ranks together. The leading one calls ``pose`` for the dressed sites."""

        def work() -> Solution:
            sites = pose()
            if (filling is None) == (mu is None):
                raise InputError("give either N_target or mu")
            if filling is None:
                return request.solve(self.medium, sites, mu=checks.finite("mu", mu))
            return request.solve(self.medium, sites, self._reachable(filling, sites))

        return self.team.lead(work, self.medium.shard)

    def _reachable(self, filling: Any, sites: Sequence[Site]) -> float:
        low, high = (sum(site.weight * site.valences[end] for site in sites) for end in (0, 1))
        high += self.medium.n_spectators
        if not low < checks.finite("N_target", filling) < high:
            raise InputError(
                f"N_target must lie strictly between {low} and {high} electrons per cell, "
                f"not at {filling}"
            )
        return float(filling)
