#!/bin/bash
# Builds tkwant in a new environment, for compare.py. It needs Python 3.11, a C compiler and MPI (libopenmpi-dev).
# Usage: install_tkwant.sh FOLDER
set -euo pipefail
python3.11 -m venv "${1:?Give the folder for the environment.}"
pip="$(cd "$1" && pwd)/bin/pip"
sources=$(mktemp -d)
trap 'rm -r "$sources"' EXIT

"$pip" install -q 'numpy==1.26.*' 'scipy==1.11.*' 'sympy==1.12' 'cython<3' 'setuptools<70' wheel packaging tinyarray mpi4py
for package in kwant==1.5.0 kwantspectrum==0.1.1; do
    "$pip" install -q --no-deps --no-build-isolation "$package"
done
"$pip" download -q --no-deps --no-build-isolation --dest "$sources" tkwant==1.1.0
tar -C "$sources" --strip-components=1 -xf "$sources"/tkwant-*.tar.gz
# Its generated C is older than Python 3.11, so Cython has to generate it again.
rm "$sources"/tkwant/onebody/kernels.c "$sources"/tkwant/onebody/solvers.c
"$pip" install -q --no-deps --no-build-isolation "$sources"
