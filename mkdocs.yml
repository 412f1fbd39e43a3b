site_name: kamcore
site_description: Invariant (KAM) tori of planetary systems
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site

validation: # with --strict, each of these fails the build
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial:
      - A first torus: tutorial.md
  - How-to:
      - Is my system stable?: stability.md
      - Use your own system: own-system.md
      - Work in Python: python.md
      - Binaries, moons and steep orbits: three-bodies.md
      - Three and four planets: many-planets.md
      - Prove a torus: proving.md
      - Sweep many systems: sweeps.md
      - Run again: reruns.md
      - Run on a cluster: cluster.md
  - Reference:
      - Commands: commands.md
      - Configuration: configuration.md
      - Sources: sources.md
      - Python API: api.md
      - Results: results.md
      - The store: store.md
      - Systems and diagnoses: systems.md
      - Benchmarks: benchmarks.md
  - Mathematics:
      - The method: method.md
      - The numerical checks: checks.md
      - The proof: proof.md
      - The theorem: theorem.md
      - The theorem of stability: stability-theorem.md
      - Rounding: rounding.md
      - Comparison with the paper: paper.md
  - Contributing: contributing.md
