#!/bin/sh
# Runs `docker compose`, or else `docker-compose`, on compose.yaml. COMPOSE names
# another command, and COMPOSE_PROJECT_NAME and COMPOSE_FILE work as usual.
set -eu

: "${COMPOSE_PROJECT_NAME:=peerd}" "${COMPOSE_FILE:=$(dirname "$0")/compose.yaml}"
export COMPOSE_PROJECT_NAME COMPOSE_FILE

if [ -z "${COMPOSE:-}" ]; then
	if docker compose version >/dev/null 2>&1; then
		COMPOSE='docker compose'
	elif command -v docker-compose >/dev/null; then
		COMPOSE=docker-compose
	else
		echo 'Neither `docker compose` nor `docker-compose` is installed.' >&2
		exit 1
	fi
fi
exec $COMPOSE "$@"
