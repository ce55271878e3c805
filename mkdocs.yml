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
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
