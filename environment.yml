# For conda users, from the checkout: conda env create -f environment.yml
name: ising-kuramoto
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      - -e .[test,notebooks]
