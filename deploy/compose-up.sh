#!/bin/sh
# Founds the cluster of compose.yaml, starts it, and returns once it is ready.
# Each step is skipped if it has been done. OVERLAY picks a new cluster's overlay,
# and MEMBERS is how many members run beside the replicas.
set -eu

here=$(dirname "$0")
compose() { "$here/compose.sh" "$@"; }

# await runs a command until it succeeds, and shows its last words if it never does.
await() {
	deadline=$(($(date +%s) + 120))
	until said=$("$@" 2>&1); do
		if [ "$(date +%s)" -ge "$deadline" ]; then
			printf '%s\nGave up on: %s\nSee: %s logs\n' "$said" "$*" "$here/compose.sh" >&2
			exit 1
		fi
		sleep 1
	done
}

case ${MEMBERS:=$(compose ps -a -q member | grep -c . || true)} in
*[!0-9]*)
	echo "MEMBERS must be a whole number, not $MEMBERS." >&2
	exit 2
	;;
esac

compose run --rm -T replica0 peerctl init --if-absent ${OVERLAY:+--overlay "$OVERLAY"} </dev/null >/dev/null
compose up -d replica0
founder=$(compose ps -q replica0)
peerctl() { docker exec "$founder" peerctl "$@"; }

for role in replica member; do
	await peerctl invite --reusable --join replica0,replica1,replica2,replica3 \
		--output "/var/lib/tokens/$role/token" --if-absent
done
compose up -d --scale "member=$MEMBERS"

promote() { peerctl replicas | grep -q "^$1 " || peerctl replicas add "$1"; }
for name in replica1 replica2 replica3; do
	await promote "$name"
done
for container in $(compose ps -q); do
	await docker exec "$container" peerctl health
done

peerctl members
printf '\nTry: %s exec replica1 peerctl broadcast hello\n' "$here/compose.sh"
