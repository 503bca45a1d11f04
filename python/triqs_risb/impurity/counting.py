"""The number of electrons behind a Green's function of RISB's form, from its quasiparticles."""

from __future__ import annotations

from typing import Any
from weakref import WeakSet

import numpy as np

from ..errors import InputError
from ..results.realisation import read
from ..results.resolvent import Resolvent
from ..results.result import solution_of
from ..results.site_solution import SiteSolution
from ..results.whole_weight import fit_bare
from ..support import checks, matsubara, triqs
from ..support.arrays import Array, dagger
from ..support.threads import single_threaded_blas

_DOUBT = 1e-4  # of the weight, where G can be read below the step only


class _TooWideError(Exception):
    """The spectrum of G reaches into its step."""


_solvers: WeakSet[Any] = WeakSet()
_uncountable: WeakSet[Any] = WeakSet()


def watch(solver: Any) -> None:
    """G alone cannot show that it comes from ghosts, so we ask the solvers that exist."""
    _solvers.add(solver)


def mark(solver: Any, is_bare_and_thermal: bool) -> None:
    """Without its step, a thermal Σ looks like a plain one, and holds no number of electrons."""
    (_uncountable.add if is_bare_and_thermal else _uncountable.discard)(solver)


def check_countable() -> None:
    """Before counting the quasiparticles of a Σ or G that has no step."""
    if _uncountable:
        raise InputError(
            "a thermal Sigma without its whole weight does not tell the number of electrons: use "
            "S.result.filling, or whole_weight=True on a MeshImFreq"
        )


def _whole_count(z: Array, green: Array, beta: float) -> float:
    upper = z.imag > 0
    return float(np.trace(matsubara.occupation(z[upper], green[upper], beta)).real)


def _matsubara_sum(z: Array, values: Array, beta: float) -> tuple[Array, Array]:
    """The weight of a Green's function, and T Σ_n G(iω_n) exp(iω_n 0⁺), as if it had no step."""
    fit, below = fit_bare(z, z[:, None, None] * values, beta)
    if fit is below and fit.doubt > _DOUBT * fit.size + 100 * fit.misfit:
        raise _TooWideError
    if fit.misfit > 1e-2 * fit.size:
        raise InputError(
            f"G is too noisy or has no spectral representation: a fit misses it by {fit.misfit:.2g}"
        )
    if fit is not below:
        fit.check_length("G")
    weight, poles = fit.constant, fit.poles
    if abs(fit.slope).max() * abs(z).max() > 1e-4 * abs(weight).max() + 30 * fit.doubt:
        raise InputError("G does not decay as 1/iω, or its mesh is too short to show it")
    x = np.maximum(0.5 * beta * abs(poles.energies), 1e-30)
    return weight, weight / 2 - np.tensordot(0.25 * beta * np.tanh(x) / x, poles.residues, 1)


def _count(z: Array, green: Array, resolvent: Resolvent, beta: float) -> float:
    """From Tr G_f = Tr (1 - Σ')G + Σ_poles 1/(z - pole). Half of the ghosts count as filled."""
    overlap, _, couplings, poles = resolvent.parts
    distances = z[:, None] - poles
    slope = overlap + (couplings / distances[:, None] ** 2) @ dagger(couplings)
    trace = np.einsum("zab,zba->z", slope, green) + (1 / distances).sum(axis=1)
    weight, count = _matsubara_sum(z, trace[:, None, None], beta)
    if abs(weight.item() - len(resolvent.Lambda)) > 1e-2:
        raise InputError("G was not made with this Sigma: their weights do not match")
    return float(count.item().real - len(poles) / 2)


def incoherent_electrons(z: Array, green: Array, resolvent: Resolvent, beta: float) -> float:
    """Those that the Matsubara sum of a bare local G misses."""
    seen = np.trace(_matsubara_sum(z, green, beta)[1]).real
    return _count(z, green, resolvent, beta) - float(seen)


def _site_behind(block: str, weight: Array) -> tuple[SiteSolution | None, str]:
    """The last result of a solver, and its block, that has this weight; if it may matter."""
    sites = [solution_of(solver.result).site for solver in _solvers if solver.result is not None]
    matters = any(site.ghosts or site.is_thermal for site in sites)
    if not matters or abs(weight - np.eye(len(weight))).max() < 1e-7:
        return None, ""
    matches = []
    for site in sites:
        for name, own in site.structure.split(site.resolvent.R @ dagger(site.resolvent.R)).items():
            if block in ("", name) and own.shape == weight.shape:
                matches.append((abs(own - weight).max(), site, name))
    distance, site, name = min(matches, key=lambda match: match[0], default=(1, sites[0], ""))
    if distance > 1e-6:
        raise InputError("with ghosts or thermal=True in use, call quasiparticle_density(G, Sigma)")
    return site, name


def quasiparticle_density(G: Any, Sigma: Any = None) -> float:
    """The total number of electrons, counted as quasiparticles.

    It serves a search for μ whether or not G has its whole weight, and on any mesh. At the fixed
    point of a loop it equals ``G.total_density()`` of a G that has. A thermal solution must have
    its whole weight, and its electrons are counted by that sum.

    Args:
        G: The local Gf or BlockGf, on Matsubara or DLR frequencies, made with a RISB self-energy.
            It must cover every orbital that Σ acts on or that hybridises with them.
        Sigma: That self-energy. It is only needed with ghosts or ``thermal=True``, and then only
            if it is not the last one of a Solver that still exists.
    """
    blocks = triqs.blocks(G, "G")
    z, beta = triqs.matsubara_frequencies(G.mesh, "G"), G.mesh.beta
    self_energies = {} if Sigma is None else triqs.blocks(Sigma, "Sigma")
    if Sigma is not None and [(b, x.shape) for b, x in blocks.items()] != [
        (b, x.shape) for b, x in self_energies.items()
    ]:
        raise InputError("G and Sigma must have the same blocks and mesh")
    with single_threaded_blas():
        return sum(
            _block_count(block, z, checks.numbers("G", data), self_energies.get(block), beta)
            for block, data in blocks.items()
        )


def _block_count(block: str, z: Array, green: Array, Sigma: Array | None, beta: float) -> float:
    try:
        if Sigma is not None:
            if (reading := read(z, Sigma)).is_thermal:
                return _whole_count(z, green, beta)
            if not reading.has_step:
                check_countable()
            return _count(z, green, reading.quasiparticles(), beta)
        check_countable()
        weight, occupation = _matsubara_sum(z, green, beta)
        if np.linalg.eigvalsh(weight)[0] <= 1e-9:
            raise InputError(f"G has no weight in block {block!r}: is it set?")
        site, name = _site_behind(block, weight)
        if site and site.is_thermal:
            return _whole_count(z, green, beta)
        if site and site.ghosts:
            own = site.structure.split(site.self_energy(z))[name]
            return _count(z, green, read(z, own).quasiparticles(), beta)
        return float(np.trace(np.linalg.solve(weight, occupation)).real)
    except _TooWideError:
        # A search for μ has strayed far. G has its whole weight, so its plain sum leads back.
        return _whole_count(z, green, beta)
