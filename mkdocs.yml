site_name: pgd
use_directory_urls: false  # so that site/ can be read straight from the disk
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins: [search]
hooks: [tools/site_hooks.py]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
not_in_nav: examples/*

nav:
  - pgd: index.md
  - Tutorial: tutorial.md
  - PDEs and the paper:
      - how-to/own-pde.md
      - how-to/trajectory.md
      - how-to/own-sampler.md
      - how-to/lightning.md
      - how-to/compare.md
      - how-to/meshes.md
      - how-to/turbulence.md
      - how-to/paper-networks.md
      - how-to/cluster.md
      - method.md
      - explanation/prior.md
      - explanation/paper.md
      - explanation/modal.md
      - explanation/turbulence.md
      - architecture.md
  - Measured fields:
      - how-to/own-readings.md
      - how-to/series.md
      - how-to/rain.md
      - how-to/clouds.md
      - how-to/place-sensors.md
      - explanation/time.md
      - explanation/rain.md
      - explanation/clouds.md
      - explanation/screening.md
      - explanation/placement.md
  - Reference:
      - usage.md
      - reference/glossary.md
      - reference/options.md
      - reference/api.md
      - reference/samplers.md
      - reference/problems.md
      - reference/datasets.md
      - reference/readings.md
      - reference/outputs.md
      - formats.md
      - reference/run-folders.md
      - reference/wandb.md
      - reference/limits.md
  - Results:
      - results.md
      - results/simulators.md
      - results/trajectories.md
      - results/pdes.md
      - results/calibration.md
      - results/paper.md
      - results/turbulence.md
      - results/time.md
      - results/rain.md
      - results/clouds.md
      - results/meshes.md
      - results/screening.md
      - results/placement.md
      - results/speed.md
  - Contributing: contributing.md
