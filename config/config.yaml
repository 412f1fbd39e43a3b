# The default config. Your own file (--configfile mine.yaml, or kamcore.yaml in the working folder)
# overrides it key by key. docs/configuration.md lists every key.

run: [paper] # the experiments to run when no target is named
# memory: 8GB # the most that one job may use; by default, the machine's
# job_minutes: 5 # a pass over a grid that would take one core longer is split into jobs

experiments:
  # The Sun, Jupiter and Saturn of Figueras and Haro (2025), section 4.
  paper:
    system:
      source: explicit
      names: [Jupiter, Saturn]
      mu: "1e-3"
      masses: ["0.9546", "0.2856"]
      omega:
        - "8.39549288702546301204e-2"
        - "3.38240117059304358259e-2"
        - "-1.85007988077595000000e-5"
      total_angular_momentum: "3.05839852910896096675"
    tolerance: "1e-54" # the largest invariance error to accept

  quick:
    extends: paper
    tolerance: "1e-24"

  paper-proof:
    extends: paper
    proof: true

  # Jupiter and Saturn as JPL's DE421 has them, with each orbit rotated into one plane.
  ephemeris:
    system: {source: spk, bodies: [Jupiter, Saturn], epoch: J2000, plane: rotate}
    tolerance: "1e-30"

  ephemeris-proof:
    extends: ephemeris
    tolerance: "1e-54"
    proof: true

  # The same, in space: their planes are 1.25 degrees apart.
  spatial:
    system: {source: spk, bodies: [Jupiter, Saturn], epoch: J2000, plane: keep}
    tolerance: "1e-11"
    check: {verdicts: []}

  # The proof of that torus. It is long (see docs/benchmarks.md), and resumes after an interruption.
  spatial-proof:
    extends: spatial
    tolerance: auto
    proof: true

  # The proof that their state, and every state in a box around it, is stable for the Sun's age.
  spatial-stability:
    extends: spatial
    stability: {time: 4.6 Gyr, within: "3e-12"}

  # How heavy can Jupiter and Saturn get before the torus is lost?
  mass-sweep:
    extends: ephemeris
    tolerance: "1e-12"
    check: {verdicts: []}
    sweep:
      parameter: system.mass_factor
      values: ["1", "2", "3", "4", "6", "12", "48"]

  # HD 11964 c and b, as the Open Exoplanet Catalogue (Rein 2012) had them on 2017-12-10. The time
  # of c's periastron is uncertain by more than its period.
  hd-11964:
    system:
      source: elements
      plane: rotate
      star_mass: 1.08 Msun
      planets:
        c: {minimum_mass: 0.0788 Mjup, period: 37.91 d, eccentricity: "0.3", argument_of_periastron: 102, time_of_periastron: 2454370}
        b: {minimum_mass: 0.583 Mjup, period: 1956 d, eccentricity: "0.073", argument_of_periastron: 158, time_of_periastron: 2454189}

  # Planets c and b of GJ 876, inside the 2:1 resonance: one sample of the posterior of Nelson et
  # al. 2016 (github.com/benelson/GJ876), without the other two planets and in one plane.
  gj-876-resonance:
    system:
      source: elements
      plane: rotate
      periods: osculating
      star_mass: 0.37 Msun
      planets:
        c: {mass: 0.00079161531 Msun, period: 30.0850082 d, eccentricity: "0.2542898", periastron: "112.564119", mean_longitude: "254.787659"}
        b: {mass: 0.0025418656 Msun, period: 61.0808914 d, eccentricity: "0.0327546", periastron: "116.153091", mean_longitude: "183.889861"}
    tolerance: "1e-10"
    check: {verdicts: []}

  # The three inclined planets of PSR B1257+12, near the 3:2 resonance, after Konacki and Wolszczan
  # 2003. The inner planet's plane and the nodes are not measured, and are chosen.
  psr-b1257:
    system:
      source: elements
      periods: osculating
      star_mass: 1.4 Msun
      epoch: 2449750.5
      planets:
        A: {mass: 0.020 Mearth, period: 25.262 d, eccentricity: "0", inclination: 50, node: 0, argument_of_periastron: 0, time_of_periastron: 2449765.6}
        B: {mass: 4.3 Mearth, period: 66.5419 d, eccentricity: "0.0186", inclination: 53, node: 0, argument_of_periastron: "70.4", time_of_periastron: 2449768.1}
        C: {mass: 3.9 Mearth, period: 98.2114 d, eccentricity: "0.0252", inclination: 47, node: 3, argument_of_periastron: "288.3", time_of_periastron: 2449767}

  # The Earth, the Moon and the Sun of DE421, as point masses: the main problem of lunar theory.
  moon:
    system: {source: spk, bodies: [Earth, Moon], epoch: J2000, relativity: false}
    tolerance: "1e-10"
    check: {verdicts: []}

  # The proofs that this torus exists, and that the state is stable for a billion months.
  moon-proof:
    extends: moon
    tolerance: auto
    proof: true
    stability: true

  # An invented system of three light, well separated planets: a five-dimensional torus.
  three-planets:
    system:
      source: elements
      plane: rotate
      planets:
        b: {mass: 10 Mearth, period: 400 d, eccentricity: "0.012", periastron: 40, mean_longitude: 10}
        c: {mass: 15 Mearth, period: 3753 d, eccentricity: "0.01", periastron: 160, mean_longitude: 200}
        d: {mass: 10 Mearth, period: 34810 d, eccentricity: "0.008", periastron: 280, mean_longitude: 100}
    tolerance: "1e-9"
    check: {verdicts: []}

  # Two coupled rotors: a Hamiltonian given as a Python function.
  rotors:
    system:
      source: hamiltonian
      function: kamcore.models.rotors:hamiltonian
      parameters: {epsilon: "0.01"}
      omega: ["1", "(1 + sqrt(5)) / 2"]
    tolerance: "1e-24"
    proof: true

  # A pendulum that is forced in the time q[1], at 99 % of the strength that breaks this torus.
  pendulum:
    system:
      source: hamiltonian
      function: kamcore.models.pendulum:hamiltonian
      parameters: {epsilon: "0.0273"}
      omega: ["(sqrt(5) - 1) / 2", "1"]
    proof: true # with no tolerance, the torus is refined as far as the proof needs
