#!/usr/bin/env bash
# The check on a GPU, with no network. Give it some of its steps, or none for all: see docs/gpu.md.
set -euo pipefail
shopt -s nullglob
cd "$(dirname "$0")/../.."

python=${PYTHON:-python3}
home=$PWD/build/gpu
photos=256
export PYTHONPATH=$home/site${PYTHONPATH:+:$PYTHONPATH} PYTHONUNBUFFERED=1 HF_HUB_OFFLINE=1

fail() {
  echo "test-gpu: $1" >&2
  exit 1
}

# From that folder, so that Python finds the package that was built and not the sources.
run_in() (
  cd "$1"
  shift
  timeout 590 "$python" "$@"
)

run_tests() {
  TORCHBUTTERFLY_DATA=$home/data run_in tests/gpu -m pytest --confcutdir=. --tb=short "$@"
}

# It needs no GPU, so that it can run where the data are.
bring_data() {
  [ -d "$home/data" ] && return
  local source=${TORCHBUTTERFLY_DATA:-}
  [ -d "$source/deit-tiny" ] || fail "set TORCHBUTTERFLY_DATA to a folder that holds deit-tiny/"
  local all=("$source"/imagenet/calibration/*.jpg)
  mkdir -p "$home/part/deit-tiny" "$home/part/imagenet/calibration"
  cp -f "$source"/deit-tiny/* "$home/part/deit-tiny"
  cp -f "${all[@]:0:photos}" "$home/part/imagenet/calibration"
  mv "$home/part" "$home/data"
}

# For a machine whose own transformers is older than the commands need.
bring_transformers() {
  local oldest
  oldest=$(sed -n 's/.*"transformers>=\(.*\)".*/\1/p' pyproject.toml)
  "$python" -m pip download -q --no-deps --dest "$home/data" "transformers==$oldest.*"
}

if [ "$*" != data ] && [ -z "${SIMULATED_DEVICE:-}" ]; then
  "$python" -c 'import sys, torch; sys.exit(not torch.cuda.is_available())' ||
    fail "the PyTorch of $python finds no GPU"
fi

[ $# -gt 0 ] || set -- build operators matrices models benchmark
for step; do
  echo "== $step"
  case $step in
    data)
      bring_data
      bring_transformers
      ;;
    build)
      run_in . -m pip install -q --no-index --no-deps --no-build-isolation --upgrade \
        --target "$home/site" . "$home"/data/*.whl
      ;;
    operators | matrices) run_tests "test_gpu_$step.py" ;;
    models)
      bring_data
      run_tests test_gpu_{models,precision,commands}.py
      ;;
    benchmark) run_in benchmarks gpu.py timed --write ;;
    *) fail "no step is called $step" ;;
  esac
done
