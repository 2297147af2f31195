# `make docs` builds the site in ./site. It needs no network, to build or to read.
site_name: quadkeras
docs_dir: ..
site_dir: ../../site
use_directory_urls: false
hooks: [hooks.py]
exclude_docs: |
  *.py
  __pycache__/
  /site/
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins: [search]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Start:
      - walkthrough.md
      - rigs.md
      - migrating.md
  - You have a rig:
      - files.md
      - driven.md
      - hidden.md
      - noise.md
      - control.md
  - You have a simulation:
      - data.md
      - fields.md
      - turbulence.md
      - large.md
  - You want equations:
      - sparse.md
      - terms.md
      - positive.md
  - Every model:
      - fitting.md
      - updating.md
      - guarantees.md
      - uncertainty.md
      - report.md
      - export.md
      - checkpoints.md
      - keras.md
  - Tutorials:
      - tutorials/index.md
      - tutorials/1_first_model.md
      - tutorials/2_plain_keras.md
      - tutorials/3_pde_surrogate.md
      - tutorials/4_lifting.md
      - tutorials/5_finding_equations.md
      - tutorials/6_deploying.md
      - tutorials/7_proofs.md
      - tutorials/8_noisy_measurements.md
      - tutorials/9_inputs.md
      - tutorials/10_parameters.md
      - tutorials/11_hidden_states.md
      - tutorials/12_guarantees_for_all.md
      - tutorials/13_disturbances.md
      - tutorials/14_half_known_equations.md
      - tutorials/15_turbulence.md
      - tutorials/16_control.md
  - Look up:
      - reference.md
      - command.md
      - examples.md
      - saved_models.md
      - glossary.md
  - Measurements:
      - benchmarks.md
      - speed.md
      - paper.md
      - rules.md
  - Development:
      - architecture.md
      - contributing.md
