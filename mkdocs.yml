site_name: jaxspde
site_description: Discover the stochastic PDE behind recordings of a noisy field
use_directory_urls: false
strict: true
exclude_docs: /hooks/

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Fit measured data: own-data.md
      - Few sensors or frames: sensors.md
      - Load files: files.md
      - Find wider equations: wider.md
      - Act on a warning: warnings.md
      - Check a model: checking.md
      - Simulate: simulation.md
      - Work from the shell: command.md
      - Bring your own pieces: own-pieces.md
      - Use the solvers alone: regression.md
      - Scale up: scaling.md
  - Notebooks:
      - notebooks/film_to_diffusion.md
      - notebooks/varying_medium.md
      - notebooks/velocity_to_navier_stokes.md
      - notebooks/plan_a_setup.md
      - notebooks/reproduce_the_paper.md
      - notebooks/differentiate_the_elbo.md
      - notebooks/neural_closure.md
  - Method:
      - method.md
      - architecture.md
  - Evidence:
      - evidence.md
      - calibration.md
      - paper.md
      - performance.md
  - Limits: limits.md
  - Reference:
      - interface.md
      - reference/discovery.md
      - reference/data.md
      - reference/simulation.md
      - reference/solvers.md
      - reference/figures.md
      - reference/gallery.md
      - reference/flags.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/waves
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
extra_css: [style.css]

hooks: [docs/hooks/pages.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/examples.py]
            filters: ["!^_", "!^tree_"]
            members_order: source
            merge_init_into_class: true
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
