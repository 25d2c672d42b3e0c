# Read by Zensical. Build with `make docs`.
site_name: rootmix_jax
site_description: The smoothest density that meets your quantiles, moments, histograms or samples, in JAX.
docs_dir: build/pages  # written by docs/site/pages.py
site_dir: build/site
use_directory_urls: false  # so that the site opens from its files
strict: true

theme:
  variant: classic
  font: false  # web fonts would need the network
  icon:
    logo: material/chart-bell-curve
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
extra_css: [site/style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # one entry may describe several arguments
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tasks:
      - start.md
      - forecasts.md
      - solving.md
      - several-dimensions.md
      - beliefs.md
      - jax.md
      - sharing.md
      - Notebooks:
          - notebooks/1_paper_examples.md
          - notebooks/2_prior_from_quantiles.md
          - notebooks/3_samples_with_knowledge.md
          - notebooks/4_three_criteria.md
          - notebooks/5_sweep.md
          - A solve as a layer: notebooks/6_solve_as_a_layer.md
          - notebooks/7_pooling_forecasts.md
          - notebooks/8_gaussian_sum_filter.md
  - Explanation:
      - smoothness.md
      - mathematics.md
      - benchmarks.md
      - architecture.md
      - contributing.md
  - Reference:
      - reference/from-calls.md
      - reference/solving.md
      - reference/specifications.md
      - reference/families.md
      - reference/transforms.md
      - reference/densities.md
      - reference/samples.md
      - reference/lower-bound.md
      - reference/execution.md
      - reference/files.md
      - reference/plots-and-conversions.md
