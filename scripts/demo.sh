#!/usr/bin/env bash
# Runs a cluster of 16 on loopback, broadcasts, kills a member, and cleans up.
# Usage: scripts/demo.sh [FILE]
set -euo pipefail

members=16
file=${1:-}
peerctl=$(cd "$(dirname "$0")/.." && pwd)/bin/peerctl

case $file in "~/"*) file=$HOME/${file#"~/"} ;; esac
if [ -n "$file" ] && { [ ! -f "$file" ] || [ ! -r "$file" ]; }; then
	printf 'demo: %q is not a file that can be read\n' "$file" >&2
	exit 2
fi

PEERD_CLUSTER=$(mktemp -d "${TMPDIR:-/tmp}/peerd-demo.XXXXXX")
export PEERD_CLUSTER

clean_up() {
	trap '' INT TERM HUP PIPE
	"$peerctl" cluster down >/dev/null 2>&1 || true
	rm -rf "$PEERD_CLUSTER"
	printf '\nStopped the members and removed their homes.\n' || true
}
trap clean_up EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP PIPE

say() { printf '\n== %s\n' "$*"; }
at() { "$peerctl" --node "$1" "${@:2}"; }
shape() { at "$1" topology | sed -n 1p; }
frames() { "$peerctl" cluster status | awk '$2 == "ready" { sum += $8 } END { print sum }'; }

# send SOURCE READER ARGUMENTS... broadcasts, and compares the cost with flooding.
send() {
	local before live links
	before=$(frames)
	at "$1" broadcast --wait "${@:3}"
	read -r live _ links _ <<<"$(shape "$1")"
	echo "That took $(($(frames) - before)) messages. Flooding the $links links takes $((2 * links - live + 1))."
	echo
	echo "The log at $2:"
	at "$2" log
}

say "Members join a tree, and random walks along it add the links of an expander"
"$peerctl" cluster up --nodes 1 --replicas 1 >/dev/null
for ((n = 2; n <= members; n++)); do
	"$peerctl" cluster add >/dev/null
	if ((n == 2 || n % 4 == 0)); then shape node0; fi
done

say "The tree"
at node0 topology --tree

say "node3 broadcasts along two disjoint routes to each member"
if [ -n "$file" ]; then
	send node3 node15 --file "$file"
else
	send node3 node15 "hello, everyone"
fi

say "kill -9 node0, the root"
"$peerctl" cluster stop node0 --kill
for _ in {1..300}; do
	[[ $(shape node3) == "$((members - 1)) members"* ]] && break
	sleep 0.1
done
shape node3

say "node3 broadcasts again"
send node3 node15 "still here"
