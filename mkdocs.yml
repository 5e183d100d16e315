site_name: acijax
site_description: Assimilative causal inference in JAX
strict: true
use_directory_urls: false
hooks: [docs/site/hooks.py]
exclude_docs: "*.py"
extra_css: [site/style.css]
watch: [acijax, notebooks]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: deep orange }
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - attr_list
  - tables
  - mkdocs-click
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Home: index.md
      - Tutorial: tutorial.md
      - What should I use?: choosing.md
      - ACI, Granger and PCMCI: comparison.md
  - Data:
      - Reading a file: data.md
      - Results and figures: results.md
      - The command line: commands.md
  - Models:
      - Learning a model: discovery.md
      - Writing a model: models.md
      - Real observations: observations.md
      - Inputs and forecasts: inputs.md
      - Discrete time: discrete.md
      - Fitting and gradients: calibration.md
      - Testing a model: misfit.md
  - Questions:
      - ACI and its range: questions.md
      - When a link acts: coupling.md
      - Maps of precursors: maps.md
      - Methods: methods.md
      - Particles: particles.md
      - Sweeps: sweeps.md
  - Examples:
      - notebooks/1_dyad.md
      - notebooks/2_predator_prey.md
      - notebooks/3_enso.md
      - notebooks/4_calibration.md
      - notebooks/5_sweeps.md
      - notebooks/6_beyond_gaussian.md
      - notebooks/7_real_record.md
      - What survives on ENSO: enso.md
      - notebooks/8_discovery.md
      - notebooks/9_test_house.md
      - notebooks/10_tipping.md
      - notebooks/11_maps.md
  - Reference:
      - Overview: interface.md
      - Records and files: reference/records.md
      - Models: reference/models.md
      - Questions and results: reference/questions.md
      - Methods and divergences: reference/methods.md
      - Fitting and sweeps: reference/fitting.md
      - Figures: reference/plot.md
      - Commands: reference/commands.md
  - Background:
      - mathematics.md
      - performance.md
      - extending.md
      - architecture.md
      - xla.md
