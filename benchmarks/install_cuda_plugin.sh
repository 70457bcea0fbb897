#!/bin/bash
# Puts JAX's compiler for CUDA into a folder of its own, for launches.py. It matches the active environment's jaxlib.
# Usage: install_cuda_plugin.sh FOLDER [12|13]
set -euo pipefail
version=$(python -c "import jaxlib; print(jaxlib.__version__)")
cuda=${2:-13}
if [ "$cuda" = 12 ]; then compiler=(nvidia-cuda-nvcc-cu12); else compiler=(nvidia-cuda-nvcc nvidia-nvvm); fi
pip install -q --no-deps --target "${1:?Give the folder for the plugin.}" \
    "${compiler[@]}" jax-cuda"$cuda"-{pjrt,plugin}=="$version"
