#!/usr/bin/env bash
# Installs the lowest version that pyproject.toml allows of every dependency, and runs the tests on them.
#
#     make install && scripts/lowest_versions.sh [PYTEST ARGUMENTS]
#
# The environment is kept in build/lowest, and takes about 7 GB. Run this whenever a bound or an import changes.
set -euo pipefail
cd "$(dirname "$0")/.."
lowest=$PWD/build/lowest

test -x build/uv/bin/uv || { .venv/bin/python -m venv build/uv && build/uv/bin/pip install --quiet uv; }
uv() { UV_NO_CACHE=1 build/uv/bin/uv "$@"; }
test -d "$lowest" || uv venv --quiet --python .venv/bin/python "$lowest"

# Only the product's own dependencies are the lowest. What the tests need besides must then leave them as they are.
uv pip compile --quiet --python "$lowest" --resolution lowest-direct --no-header --no-annotate pyproject.toml \
  > "$lowest/versions.txt"
uv pip install --quiet --python "$lowest" --requirement "$lowest/versions.txt" \
  hypothesis nanobind playwright psutil pytest pytest-xdist

# The native code links none of them, so the checkout's own build serves.
site_packages() { "$1/bin/python" -c 'import sysconfig; print(sysconfig.get_path("platlib"))'; }
cp -r "$(site_packages .venv)"/*nht_nerfstudio* "$(site_packages "$lowest")"
sed "1s|.*|#!$lowest/bin/python|" .venv/bin/nht > "$lowest/bin/nht"
chmod +x "$lowest/bin/nht"
"$lowest/bin/python" scripts/fetch_libraries.py

OMP_NUM_THREADS=1 exec "$lowest/bin/pytest" "$@"
