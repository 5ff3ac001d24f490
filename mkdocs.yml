site_name: jaxcg
site_description: Nonlinear conjugate gradient minimisation for JAX
theme: readthedocs
nav:
  - Start: index.md
  - Using minimize: api.md
  - Curve fits: fits.md
  - Recipes: recipes.md
  - Bounds: bounds.md
  - Manifolds and operators: manifolds.md
  - Choosing a method: methods.md
  - Statuses: status.md
  - Derivatives: derivatives.md
  - optax and training: optax.md
  - Batches and devices: batches.md
  - Coming from other libraries: migrating.md
  - Reference: reference.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
  - Papers: papers.md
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
