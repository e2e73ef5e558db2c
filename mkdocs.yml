site_name: fem_epi
site_description: Epidemics on habitats that grow and shrink with the seasons
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true

hooks: [docs/equations.py]
exclude_docs: equations.py

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Describing a problem:
      - The case file: case-file.md
      - Domains: domains.md
      - Measured motion: measured-motion.md
  - Asking questions:
      - Commands: commands.md
      - Python: python.md
      - Errors, sensitivities and sweeps: studies.md
      - Outbreaks and periodic states: dynamics.md
      - Fronts: fronts.md
  - Results:
      - Output: output.md
      - ParaView: paraview.md
  - Background:
      - Mathematics and numerics: mathematics.md
      - Verification: verification.md
      - Performance: performance.md
      - Limits: limits.md
      - Architecture: architecture.md
