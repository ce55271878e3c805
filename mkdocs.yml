# `mkdocs serve` shows the manual, and `mkdocs build --strict` also checks its links and anchors.
site_name: jaxcache
site_description: A batched JAX simulator of learning what to cache
use_directory_urls: false # So that the built pages also open from a disk.

theme: readthedocs
exclude_docs: "*.py"

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - The model: model.md
  - Examples: examples.md
  - Tasks:
      - Run a sweep: sweeps.md
      - Change the demand: demand.md
      - Choose a policy: policies.md
      - Use a no-regret policy: no-regret.md
      - Write a policy: own-policy.md
      - Write an eviction rule: rules.md
      - Tune and train: tuning.md
      - Draw figures and tables: figures.md
      - Read a log: logs.md
      - Replay a log: replay.md
      - Simulate a network: network.md
      - Train your own agent: env.md
      - Run a live cache: controller.md
      - Compute regret bounds: theory.md
  - Measurements:
      - Results: results.md
      - Performance: performance.md
  - Reference:
      - Python: api.md
      - Commands: commands.md
      - The code: code.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_unknown_params: false # One entry may describe several arguments.
              warn_missing_types: false
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
