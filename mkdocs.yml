site_name: hybrid-likelihood
site_dir: output/site
use_directory_urls: false  # so that it opens from the disk
theme: {name: readthedocs, highlightjs: false}
validation: {anchors: warn, omitted_files: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorials:
      - tutorials/satellite.md
      - tutorials/ground.md
      - tutorials/galaxies.md
      - tutorials/forecast.md
      - tutorials/gradients.md
  - Uses:
      - guides/real-data.md
      - guides/channels.md
      - guides/foregrounds.md
      - guides/ground.md
      - guides/galaxies.md
      - guides/likelihood.md
      - guides/simulations.md
      - guides/forecasts.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/inputs.md
      - reference/tables.md
      - reference/conventions.md
      - reference/file-format.md
      - reference/api.md
  - Background:
      - method.md
      - Appendices:
          - appendices/channels.md
          - appendices/patches.md
          - appendices/maps.md
          - appendices/numerics.md
      - limits.md
      - validation.md
      - performance.md
      - architecture.md
