#!/usr/bin/env bash
# Installs distopt with pip alone into a new virtual environment, and runs the demo there.
# Usage: try_install.sh PYTHON wheel|git [options for `distopt run`]
set -euo pipefail
python=$1 how=$2
shift 2
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$python" -m venv env
if [ "$how" = wheel ]; then
  env/bin/pip wheel --quiet --no-deps --wheel-dir dist "$checkout"
  env/bin/pip install --quiet --no-compile dist/distopt-*.whl
else
  env/bin/pip install --quiet --no-compile "git+file://$checkout"
fi

for config in "$checkout"/configs/*.toml; do
  env/bin/distopt init "$(basename "$config" .toml)"
done
env/bin/distopt run chain "$@" | tee summary.txt
grep -q "built-in engine (HOOMD-blue is not installed)" summary.txt

status=0
env/bin/distopt run cones-small --set system.engine=hoomd 2>error.txt || status=$?
[ "$status" = 2 ]
grep "conda-forge" error.txt
