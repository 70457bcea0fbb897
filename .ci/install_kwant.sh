#!/bin/bash
# Builds kwant 1.5 for the active environment. Its published C files are for NumPy 1, so Cython generates them again.
set -euo pipefail
sources=$(mktemp -d)
trap 'rm -r "$sources"' EXIT

python -m pip install -q 'cython==3.0.*' 'setuptools<70' 'wheel<0.44' packaging tinyarray
python -m pip download -q --no-deps --no-build-isolation --dest "$sources" kwant==1.5.0
cd "$sources"
tar --strip-components=1 -xf kwant-*.tar.gz
for module in $(find kwant -name '*.pyx'); do rm -f "${module%pyx}c"; done
CFLAGS='-O0 -g0' python setup.py --cython -q bdist_wheel > build.log 2>&1 || { cat build.log; exit 1; }
python -m pip install -q --no-deps dist/*.whl
