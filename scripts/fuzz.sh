#!/usr/bin/env bash
# Runs every fuzz target in turn. Usage: scripts/fuzz.sh DURATION
set -euo pipefail
cd "$(dirname "$0")/.."

grep -rEo --include='*_test.go' '^func Fuzz\w+' . | sort | while IFS=: read -r file declaration; do
	echo "== $(dirname "$file") ${declaration#func }"
	"${GO:-go}" test "$(dirname "$file")" -run '^$' -fuzz "^${declaration#func }\$" -fuzztime "$1" -fuzzminimizetime 10x </dev/null
done
