# Sourced by each experiment's run script: sets $here (its folder) and $out (where the full output goes).
set -euo pipefail
here="$(cd "$(dirname "$0")" && pwd)"
root="$here/../.."
out="$root/outputs/$(basename "$here")"
PATH="$root/.venv/bin:$PATH"
export PYTHONPATH="$root/experiments${PYTHONPATH:+:$PYTHONPATH}"
collect() { python "$root/experiments/collect.py" "$out" "$here" "$@"; }
