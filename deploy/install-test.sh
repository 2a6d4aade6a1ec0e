#!/bin/sh
# Shows that both ways to install work outside the checkout: an archive from
# `make dist`, and `go install` of the last commit from a git URL.
set -eu

module=$(go list -m)
work=$(mktemp -d)
clean() {
	for way in archive installed; do
		[ ! -d "$work/$way-cluster" ] || "$work/$way/peerctl" cluster down --dir "$work/$way-cluster" >/dev/null || true
	done
	rm -rf "$work"
}
trap clean EXIT
trap 'exit 130' INT TERM

# try runs the programs in $work/$1, with neither Go nor the checkout in reach.
try() (
	cd "$work"
	export PEERD_CLUSTER="$work/$1-cluster"
	alone() { PATH=$work/$way "$@"; }
	way=$1
	alone peerd --version | grep -F "$2"
	alone peerctl --version | grep -F "$2"
	alone peerctl cluster up --nodes 4
	alone peerctl --node node0 broadcast --guarantee ordered --wait "hello, $way"
	alone peerctl --node node3 log | grep "hello, $way"
	alone peerctl cluster down
)

make --no-print-directory dist DIST="$work/dist" VERSION=v0.0.1 PLATFORMS="$(go env GOOS)/$(go env GOARCH)"
(cd "$work/dist" && { sha256sum -c SHA256SUMS 2>/dev/null || shasum -a 256 -c SHA256SUMS; })
mkdir "$work/archive"
tar -xzf "$work"/dist/*.tar.gz -C "$work/archive" --strip-components 1
try archive v0.0.1

git init --quiet --bare "$work/peerd.git"
git push --quiet "$work/peerd.git" HEAD:refs/heads/main HEAD:refs/tags/v0.0.2
git -C "$work/peerd.git" symbolic-ref HEAD refs/heads/main
go mod download
# The module's URL leads to that repository, and the dependencies come from this
# machine's module cache, so the install needs no network and leaves no trace.
dependencies=file://$(go env GOMODCACHE)/cache/download
(
	cd "$work"
	export GIT_ALLOW_PROTOCOL=file GIT_CONFIG_COUNT=1
	export GIT_CONFIG_KEY_0="url.file://$work/peerd.git.insteadOf" GIT_CONFIG_VALUE_0="https://$module"
	export GOPROXY="$dependencies" GONOPROXY="$module" GOSUMDB=off GOMODCACHE="$work/modules" GOBIN="$work/installed"
	go install -modcacherw "$module/cmd/...@v0.0.2" 2>"$work/log" || { cat "$work/log" >&2 && exit 1; }
)
try installed v0.0.2

echo 'install: 2 passed, 0 failed'
