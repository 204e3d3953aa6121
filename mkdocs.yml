site_name: pyomo-procopt
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Quick start: index.md
  - Coming from Ipopt: coming-from-ipopt.md
  - Solving:
      - solving.md
      - models.md
      - choosing-a-solver.md
      - idaes.md
      - hard-models.md
      - sensitivities.md
      - nl-files.md
  - When it fails:
      - failures.md
      - diagnosis.md
      - slack-relaxation.md
      - homotopy.md
  - Dynamic models:
      - choosing-a-discretisation.md
      - collocation.md
      - shooting.md
      - simulation.md
      - trajectories.md
  - Experiments:
      - experimental-design.md
      - estimation.md
  - Many solves:
      - global-search.md
      - integer-variables.md
      - parallel.md
  - Methods:
      - sqp.md
      - reduced-sqp.md
      - classical-methods.md
  - Reference:
      - options.md
      - limits.md
      - benchmarks.md
      - architecture.md
      - sources.md
