name: jaxbdg
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      # With an NVIDIA GPU, write ".[test,cuda13]", or ".[test,cuda]" for a driver older than 580.
      # Either brings JAX's CUDA libraries, and needs only the driver.
      - ".[test]"
