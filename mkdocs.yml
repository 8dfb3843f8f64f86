site_name: ising_kuramoto_jax
site_description: Ensemble simulator and differentiable theory for the dynamic Ising–Kuramoto model
use_directory_urls: false  # so that the site also opens from disk

theme:
  name: material
  font: false  # nothing is fetched from another host
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [theme/extra.css]

# The hooks add the pages that are not under docs/: the README, notebooks, examples and docstrings.
hooks: [docs/theme/hooks.py]
exclude_docs: "*.py\n__pycache__/"
watch: [README.md, notebooks, examples, ising_kuramoto_jax]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Recipes: recipes.md
  - Simulation:
      - Model: model.md
      - Noise and fields: noise.md
      - Lattices and networks: graphs.md
      - Order in space and by node: space.md
      - Your own law: laws.md
      - Time steps: schemes.md
      - Sweeps and clusters: sweeps.md
      - Experiments in time: time.md
      - Thresholds: thresholds.md
      - Thresholds on graphs and under laws: sizes.md
      - Analysis: analysis.md
      - File formats: formats.md
      - Notebooks and threads: sessions.md
  - Theory:
      - Linear theory: theory.md
      - Nonlinear theory: nonlinear.md
  - Notebooks: []  # filled by the hooks
  - API:
      - Overview and commands: api.md
      - ising_kuramoto_jax: reference/ising_kuramoto_jax.md
      - graphs: reference/graphs.md
      - laws: reference/laws.md
      - noise: reference/noise.md
      - theory: reference/theory.md
      - analysis: reference/analysis.md
      - plots: reference/plots.md
  - Project:
      - Reproducing the paper: reproduction.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Example sweep files: examples.md
      - Citation: citation.md

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.betterem
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors of a Git host, which keep Greek letters.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/theme/public_api.py]
            docstring_style: google
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # one entry may describe several arguments
              returns_multiple_items: false
            docstring_section_style: list
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
