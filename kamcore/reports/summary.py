"""The content of an experiment's summary.json. This module imports no numerical code, so that
`kamcore show` starts quickly."""

import json
from math import ceil
from typing import Any

from pydantic import ConfigDict

from kamcore.records import Record
from kamcore.torus.reference_frame import MAX_STATE_DISTANCE, Agreement

Range = tuple[float, float]  # the least and the greatest value


class OrbitSummary(Record):
    """The orbit of one planet, in osculating Jacobi elements."""

    name: str
    period_years: float  # of the mean longitude
    precession_arcsec_per_year: float  # of the pericentre
    a_au: Range
    e: Range


class LibrationSummary(Record):
    angle: str
    centre_degrees: float
    amplitude_degrees: float  # to either side
    period_years: float  # of its strongest oscillation


class ResonanceSummary(Record):
    ratio: str  # as in 3:2
    angles: list[LibrationSummary]


class NearResonanceSummary(Record):
    """A slow combination of the mean longitudes, and its largest term in their differences."""

    angle: str
    planets: int  # the number that it involves
    amplitude_degrees: float
    period_years: float


class TimingSummary(Record):
    """The strongest variation of a body's transit times."""

    name: str
    period_days: float
    amplitude_minutes: float  # to either side


class InequalitySummary(Record):
    """A term amplitude * sin(argument) in the true longitude of a moon."""

    argument: str  # in Delaunay's D, l, l′ and F
    name: str
    amplitude_arcsec: float
    period_days: float


class Findings(Record):
    """The motion on a planetary torus, in physical units. Years are Julian."""

    planets: list[OrbitSummary]
    separation_au: Range  # over all pairs of planets
    mutual_inclination_degrees: Range
    secular_period_years: float
    solar_mass_assumed: bool  # The source gave no mass for the star.
    node_arcsec_per_year: float | None = None  # in the invariable plane
    resonance: ResonanceSummary | None = None
    distance_from_state: float | None = None  # in the model's variables
    hierarchy: str | None = None  # which body orbits which, unless they are a star with planets
    kozai_libration: bool = False  # whether the inner argument of periastron librates
    timing_variations: list[TimingSummary] = []  # of each body that transits
    inequalities: list[InequalitySummary] = []  # of a moon, the largest first
    # These are given for more than two planets.
    g_arcsec_per_year: list[float] = []  # the secular frequencies of the eccentricities
    s_arcsec_per_year: list[float] = []  # and those of the nodes
    near_resonances: list[NearResonanceSummary] = []

    @property
    def misses_state(self) -> bool:
        """Whether this is the torus of a nearby state, which only a pair can get."""
        return len(self.planets) == 2 and (self.distance_from_state or 0) > MAX_STATE_DISTANCE

    @property
    def inclined(self) -> bool:
        return self.mutual_inclination_degrees[1] > 0


class ExactFrequency(Record):
    omega: list[str]
    shift: float
    gamma: float | None  # A sparse torus has none.
    tau: float | None
    exact: dict[str, Any]  # as `Frequency.to_json` writes it


class BriefVerdict(Record):
    """The main keys of a numerical verdict or of a certificate."""

    holds: bool
    reason: str
    margin_digits: float | None = None
    binding: str | None = None
    thresholds: dict[str, float] | None = None
    errors: dict[str, float] | None = None
    rho: float | None = None
    distance: float | None = None

    @property
    def missing_digits(self) -> int:
        return max(0, ceil(-(self.margin_digits or 0)))


class BriefVerdicts(Record):
    """The three verdicts. One that was not asked for is None."""

    as_published: BriefVerdict | None
    strip: BriefVerdict | None
    proof: BriefVerdict | None

    @property
    def given(self) -> list[tuple[str, BriefVerdict]]:
        return [(name, verdict) for name, verdict in self if verdict]


class StabilitySummary(Record):
    """The main keys of stability.json, in the user's units, and its times in other forms."""

    holds: bool  # whether all of the requested time is proved
    reason: str
    statement: str | None
    limit: str | None  # This explanation is no part of the proof.
    time: float  # 0 if nothing is proved
    requested: float | None
    within: float
    bounds: dict[str, Any] | None
    years: float | None  # the time, if the source has units
    orbits: float  # the time, in periods of the inner planet
    time_text: str  # rounded down, as in the statement
    requested_text: str


class BriefCrossCheck(Record):
    holds: bool
    distance: float | None
    largest_difference: float
    relative_difference: float
    tolerance: float
    agreement: list[Agreement] = []


class ComparisonRow(Record):
    """One of our numbers and the paper's. The last three fields are None if the row is only for
    information."""

    group: str = ""
    quantity: str
    ours: str
    published: str
    difference: str | None
    tolerance: str | None
    met: bool | None


class ProofRun(Record):
    """The run that would try to prove a torus."""

    experiment: str
    config: str | None  # an entry for --config
    shipped: bool  # If so, it needs no config file of the user's.


class Summary(Record):
    """The whole of summary.json, which also has every key of parameters.json.

    A field that is added later needs a default, so that existing results can still be shown.
    """

    model_config = ConfigDict(extra="allow")

    model: str
    names: list[str]
    warnings: list[str]
    error: float
    grid: list[int]
    sparse_modes: int | None = None  # The grid is then only the box around them.
    mean_G: list[str]
    precession: list[str]  # the secular frequencies, in the model's units
    frequency: ExactFrequency
    strip_width: float | None
    verdicts: BriefVerdicts
    cross_check: BriefCrossCheck | None
    comparison: list[ComparisonRow] | None
    found: Findings | None = None
    to_prove: ProofRun | None = None
    stability: StabilitySummary | None = None

    @property
    def is_stable(self) -> bool:
        """Whether the system's state is proved stable for any time at all."""
        return bool(self.stability and self.stability.time)

    def to_json(self) -> dict[str, Any]:
        """Return the keys that were set, so that a verdict has only those of its own record."""
        return json.loads(json.dumps(self.model_dump(exclude_unset=True)))
