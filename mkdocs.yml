site_name: jaxcg
site_description: Nonlinear conjugate gradient minimisation for JAX
theme: readthedocs
nav:
  - Getting started:
      - Start: index.md
      - A first fit: tutorial.md
      - Using minimize: api.md
      - Coming from other libraries: migrating.md
  - Guides:
      - optax and training: optax.md
      - Curve fits: fits.md
      - Batches and devices: batches.md
      - Derivatives: derivatives.md
      - Bounds: bounds.md
      - Constraints: constraints.md
      - Manifolds and operators: manifolds.md
      - Recipes: recipes.md
  - Reference:
      - Statuses: status.md
      - Choosing a method: methods.md
      - Every argument: reference.md
      - Benchmarks: benchmarks.md
      - Papers: papers.md
  - For maintainers:
      - Architecture: architecture.md
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            force_inspection: true
            docstring_options: {warn_missing_types: false}  # of inherited dataclass fields
            show_bases: false
            merge_init_into_class: true
            members_order: source
            heading_level: 3
