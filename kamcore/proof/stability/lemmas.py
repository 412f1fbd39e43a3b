"""Bound how fast an orbit near an approximate torus drifts away from it, and for how long it stays.

A state near the torus is z = K(theta) + N(theta) I. The *actions* I are nearly constant, and a
correction A of them is more nearly so. docs/stability-theorem.md proves each line under the name
that it has here. Every array is a bound on moduli, entry by entry. Only sums and products of such
bounds are formed, so `inflated` covers their rounding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kamcore.proof.candidate import Unproved, inflated
from kamcore.proof.theorem import pair

LARGEST = 1e30  # No bound may exceed this, so that no product lifts an underflow above `TINY`.
ITERATIONS, GROWTH = 40, 1.001  # of the search for a bound on a Neumann series


class TorsionBounds(NamedTuple):
    """Bounds for T_0 = N^T T_h N, and for a symmetric matrix chi(theta) that averages it.

    The indices of the derivatives come first. The choice chi = 0 is allowed.
    """

    size: np.ndarray  # T_0
    chi_slope: np.ndarray  # d_j chi
    chi_curvature: np.ndarray  # d_j d_k chi
    chi_rate_slope: np.ndarray  # d_j of the derivative of chi along omega
    remainder_slope: np.ndarray  # d_j of T_0 less that derivative


class Tube(NamedTuple):
    """All that the lemmas know of the torus and of the field around it, for real angles."""

    tangent: np.ndarray  # L
    normal: np.ndarray  # N
    cauchy: np.ndarray  # d_j N <= cauchy_j normal, and d_j d_k N <= 4 cauchy_j cauchy_k normal
    skew: np.ndarray  # W = N^T J N
    hessian: np.ndarray  # S, at the complex points within twice the radii of the torus
    radii: np.ndarray
    defect: np.ndarray  # T - N^T T_h N, whose derivatives d_j are at most 2 cauchy_j defect
    error: np.ndarray  # E
    error_slope: np.ndarray  # DE
    eta_integral: np.ndarray  # xi, whose derivative along omega is eta = L^T J E
    eta_integral_slope: np.ndarray  # entry (j, k) bounds d_j xi_k
    perturbation: np.ndarray  # P, by which the true field differs from the model's in the tube
    torsion: TorsionBounds


class Drift(NamedTuple):
    """Bounds that hold wherever |I| <= r."""

    distance: np.ndarray  # z - K(theta)
    frequency: np.ndarray  # u, where theta turns at the rate omega + Q u
    gap: np.ndarray  # A - I
    rate: np.ndarray  # dA/dt


def drift(tube: Tube, r: np.ndarray) -> Drift:
    """Apply the three lemmas to the actions |I| <= r. Raise `Unproved` if r is too large."""
    L, N, cauchy, xi_slope = tube.tangent, tube.normal, tube.cauchy, tube.eta_integral_slope
    torsion, chi_slope, chi_curvature, chi_rate_slope, remainder_slope = tube.torsion
    torsion = torsion + tube.defect
    remainder_slope = remainder_slope + np.multiply.outer(2 * cauchy, tube.defect)
    Y = inflated(N @ r)
    t = inflated((Y / (2 * tube.radii)).max())
    if not t < 1 / 2:
        raise Unproved("the tube around the torus is too wide")

    # Taylor's remainders of the gradient of H, after the linear and after the quadratic term.
    cubic = inflated(tube.hessian @ Y * (t * t * (1 + 2 * t) / 3))
    quadratic = inflated(tube.hessian @ Y * (t / 2) + cubic)

    # Lemma 1 bounds u and dI/dt.
    forcing, linear = tube.error + tube.perturbation, pair(tube.error_slope, Y)
    along = pair(N, forcing) + torsion @ r + N.T @ quadratic
    u, action_rate = _pulled_back(tube, Y, along, pair(L, forcing) + linear + L.T @ quadratic)

    # Lemma 2 corrects I, so that the quadratic term of its rate is a gradient in theta.
    area, torsion_slope = pair(Y, Y), remainder_slope + chi_rate_slope
    gap = inflated(area * cauchy / 2)
    turning = pair(Y, forcing + N @ action_rate) + Y @ quadratic + 2.5 * area * (cauchy @ u)
    rest = inflated(pair(L, tube.perturbation) + linear + L.T @ cubic + cauchy * turning)
    rate = inflated(
        rest + pair(L, tube.error) + (xi_slope + xi_slope.T) @ u + torsion_slope @ r @ r / 2
    )

    # Lemma 3 averages that gradient with chi, and eta with xi.
    s = r + gap
    averaged = (remainder_slope @ s @ s + torsion_slope @ (s + r) @ gap) / 2
    averaged += chi_curvature @ s @ s @ u / 2 + chi_slope @ s @ rate
    return Drift(
        Y,
        u,
        inflated(gap + chi_slope @ s @ s / 2 + tube.eta_integral),
        inflated(rest + xi_slope @ u + averaged),
    )


def initial_actions(tube: Tube, offset: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Bound the actions of every state within `offset` of a point of the torus (lemma 4).

    They must turn out to be below r.
    """
    along, across = pair(tube.normal, offset), pair(tube.tangent, offset)
    _, actions = _pulled_back(tube, inflated(tube.normal @ r), along, across)
    if not (actions < r).all():
        raise Unproved("the states are too far from the torus")
    return actions


def confinement(tube: Tube, offset: np.ndarray, time: float, ladder: Sequence[np.ndarray]) -> Drift:
    """Show that the orbits from within `offset` of a point of the torus stay near it for the time.

    The time is cut into equal intervals, and the ladder has a bound r on the actions for each.
    Return what holds for all |t| <= time, or raise `Unproved`.
    """
    bounds = *tube[:-1], *tube.torsion, offset, np.array(time)
    if not all(((bound >= 0) & (bound < LARGEST)).all() for bound in bounds):
        raise Unproved("a bound is not finite, or is too large")
    if not (ladder and (np.diff(ladder, axis=0, prepend=0) >= 0).all()):
        raise Unproved("the bounds on the actions are missing, or do not rise")
    actions = initial_actions(tube, offset, ladder[0])
    reached = inflated(actions + drift(tube, actions).gap)  # a bound on A
    for r in ladder:
        found = drift(tube, r)
        reached = inflated(reached + time / len(ladder) * found.rate)
        if not (inflated(reached + found.gap) < r).all():
            raise Unproved("the orbits were not shown to stay near the torus for so long")
    return found


def _pulled_back(
    tube: Tube, Y: np.ndarray, along: np.ndarray, across: np.ndarray
) -> list[np.ndarray]:
    """Bound the components of a vector V in theta and in I, given bounds on N^T J V and L^T J V.

    A positive v with v >= b + M v, for b > 0, shows that the series b + M b + ... is at most v.
    """
    omega = tube.eta_integral_slope + tube.eta_integral_slope.T
    bending = [np.outer(pair(frame, Y), tube.cauchy) for frame in (tube.normal, tube.tangent)]
    M = inflated(np.block([[bending[0], tube.skew], [omega + bending[1], 0 * omega]]))
    v = b = inflated(np.concatenate([along, across]))
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(ITERATIONS):
            if ((image := inflated(b + M @ v)) <= v).all() and v.max() < LARGEST:
                return np.split(v, 2)
            v = GROWTH * image
    raise Unproved("the tube around the torus is too wide for its frame")
