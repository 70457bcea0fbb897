name: jaxbdg
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      # With an NVIDIA GPU, write ".[test,cuda]": it brings JAX's CUDA libraries, and needs only the driver.
      - ".[test]"
