# What PyPI does not have. Everything else comes from pyproject.toml.
name: distopt
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - hoomd>=7.1
  - pip
  - shellcheck  # for the tests of cluster/slurm.sh
