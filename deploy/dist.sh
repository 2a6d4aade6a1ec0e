#!/bin/sh
# Usage: dist.sh DIR VERSION OS/ARCH...
# Writes an archive for each platform, and SHA256SUMS, into DIR. `make dist` runs
# it, and gives it the linker's flags in LDFLAGS.
set -eu

out=$1 version=$2
shift 2
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
trap 'exit 130' INT TERM

mkdir -p "$out"
rm -f "$out"/peerd_*.tar.gz "$out/SHA256SUMS"
for platform; do
	os=${platform%/*} arch=${platform#*/}
	name=peerd_${version}_${os}_$arch
	echo "$out/$name.tar.gz"
	GOOS=$os GOARCH=$arch "${GO:-go}" build -ldflags "$LDFLAGS" -o "$stage/$name/" ./cmd/peerd ./cmd/peerctl
	for extra in README.md LICENSE docs; do
		[ ! -e "$extra" ] || cp -R "$extra" "$stage/$name/"
	done
	[ "$os" != linux ] || cp deploy/peerd.service "$stage/$name/"
	tar -C "$stage" -czf "$out/$name.tar.gz" "$name"
done

cd "$out"
if command -v sha256sum >/dev/null; then
	sha256sum peerd_*.tar.gz
else
	shasum -a 256 peerd_*.tar.gz
fi >SHA256SUMS
