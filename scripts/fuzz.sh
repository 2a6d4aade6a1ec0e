#!/usr/bin/env bash
# Runs every fuzz target in turn. Usage: scripts/fuzz.sh DURATION
set -euo pipefail
cd "$(dirname "$0")/.."

log=$(mktemp)
trap 'rm -f "$log"' EXIT

# Go's fuzzer sometimes reports the end of its own time as a failure. A real one
# comes with the input that caused it.
only_ran_out() { grep -qx '    context deadline exceeded' "$log" && ! grep -q 'Failing input' "$log"; }

grep -rEo --include='*_test.go' '^func Fuzz\w+' . | sort | while IFS=: read -r file declaration; do
	echo "== $(dirname "$file") ${declaration#func }"
	"${GO:-go}" test "$(dirname "$file")" -run '^$' -fuzz "^${declaration#func }\$" -fuzztime "$1" -fuzzminimizetime 10x </dev/null 2>&1 |
		tee "$log" || only_ran_out
done
