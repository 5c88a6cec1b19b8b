site_name: smgrid
site_description: Seamless soil moisture records from SMAP retrievals and rainfall
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # so that the site asks no other server for anything
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            heading_level: 3
            show_source: false
            show_root_toc_entry: false

nav:
  - Start here:
      - index.md
      - tutorial.md
      - python.md
  - How to:
      - how-to.md
      - build.md
      - viewer.md
      - inspect.md
      - scaling.md
  - Methods:
      - gap-filling.md
      - smoother.md
      - profile.md
      - drought.md
      - aggregate.md
      - cross-validation.md
      - validation.md
      - compare.md
      - metrics.md
      - sm2rain.md
      - downscaling.md
  - Reference:
      - commands.md
      - api.md
      - Inputs:
          - download.md
          - ingest.md
          - tables.md
          - stations.md
          - rasters.md
          - swaths-and-ancillaries.md
      - Outputs:
          - cube.md
          - export.md
          - report.md
          - plots.md
      - limits.md
      - benchmarks.md
      - architecture.md
