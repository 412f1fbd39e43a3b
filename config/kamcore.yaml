# kamcore reads this file whenever it runs in this folder. Whatever it leaves out has a default.
# The experiments paper, quick, ephemeris, rotors and the other shipped ones are there as well.

run: [mine] # what `kamcore run` does when it is given no name
# memory: 8GB # the most that one job may use; by default, the machine's

experiments:
  mine: # results go to results/mine/
    system:
      source: spk # a JPL kernel; without `file`, the installed DE421
      bodies: [Jupiter, Saturn]
      epoch: 2025-01-01
      plane: rotate # into one plane, which is quicker; without this key the inclinations are kept
    # Other sources:
    # system: {source: horizons, files: [jupiter.txt, saturn.txt]}
    # system: {source: table, file: exoplanets.csv, host: HD 11964} # `missing: zero` if it has no angles
    # system:
    #   source: elements
    #   star_mass: 1 Msun
    #   planets:
    #     b: {mass: 0.3 Mjup, period: 100 d, eccentricity: 0.05, periastron: 0, mean_anomaly: 0}
    #     c: {mass: 0.1 Mjup, period: 437 d, eccentricity: 0.03, periastron: 120, mean_anomaly: 40}
    # system:
    #   source: hamiltonian
    #   function: model.py:hamiltonian # def hamiltonian(q, p, epsilon): ...
    #   parameters: {epsilon: 0.01}
    #   omega: [1, (1 + sqrt(5)) / 2]
    # tolerance: 1e-20 # the largest invariance error to accept; by default, 1e-12 or what a proof needs
    check:
      rho: auto # the half-width of the strip on which the KAM theorem is checked
    proof: false # true: refine as far as a rigorous proof needs, and prove that the torus exists
    # stability: 5 Gyr # prove that two planets stay within bounds for so long; or `1e8 orbits`

  heavier: # `kamcore run heavier` ends in a table and a plot
    extends: mine
    sweep: {parameter: system.mass_factor, start: 1, stop: 1.2, step: 0.1}
