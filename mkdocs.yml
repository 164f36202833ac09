site_name: jtpmbm
theme: readthedocs
use_directory_urls: false # so that the site also opens from the disk
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - index.md
  - Tasks:
      - tasks/microscope.md
      - tasks/boxes.md
      - tasks/radar.md
      - review.md
      - tasks/study.md
      - tasks/table1.md
      - tasks/tuning.md
  - Concepts:
      - concepts.md
      - glossary.md
  - Data and models:
      - files.md
      - detections.md
      - extent.md
      - cells.md
      - poses.md
      - model.md
      - fitting.md
      - nonlinear.md
      - extending.md
      - combinations.md
  - Methods and experiments:
      - samplers.md
      - beliefs.md
      - tuning.md
      - sweeps.md
      - on_device.md
      - evidence.md
      - python.md
      - api.md
  - Figures:
      - benchmarks.md
      - data.md
  - For developers:
      - developers/architecture.md
      - developers/sampling.md
      - developers/fit.md
      - paper.md
