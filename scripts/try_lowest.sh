#!/usr/bin/env bash
# Installs the lowest version that pyproject.toml allows of each dependency, and runs tests there.
# Usage: try_lowest.sh PYTHON [arguments for pytest]. PYTHON should be the oldest that is supported.
set -euo pipefail
python=$1
shift
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m venv "$scratch/env"
"$python" -c '
import tomllib
for requirement in tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"]:
    print(requirement.replace(">=", "=="))' >"$scratch/lowest.txt"
export PATH="$scratch/env/bin:$PATH"
pip install --quiet --only-binary :all: --constraint "$scratch/lowest.txt" ".[dev]"
pip uninstall --quiet --yes distopt
pip install --quiet --no-deps --editable .

# By default, the tests of whatever leans most on a library. pip cannot install HOOMD.
(($#)) || set -- tests/{cli,config,io,store,report} tests/actors/test_actors.py \
  tests/{markov,interpolation,control} tests/api/test_explain.py -k 'not discs and not rings'
python -m pytest --quiet "$@"
