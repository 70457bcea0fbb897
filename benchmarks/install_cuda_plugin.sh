#!/bin/bash
# Puts JAX's compiler for CUDA into a folder of its own, for launches.py. It matches the active environment's jaxlib.
# Usage: install_cuda_plugin.sh FOLDER
set -euo pipefail
version=$(python -c "import jaxlib; print(jaxlib.__version__)")
pip install -q --no-deps --target "${1:?Give the folder for the plugin.}" \
    nvidia-cuda-nvcc-cu12 jax-cuda12-{pjrt,plugin}=="$version"
