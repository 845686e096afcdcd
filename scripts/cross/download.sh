#!/usr/bin/env bash
# usage: download.sh NAME. Downloads and unpacks a package of packages.txt, once, and prints its folder.
# It installs nothing from the package, and needs no conda client.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/../.."
name=${1:?name a package of scripts/cross/packages.txt}
fail() { echo "download: $1" >&2 && exit 1; }

read -r url checksum < <(awk -v name="$name" '$1 == name { print $2, $3 }' scripts/cross/packages.txt) ||
    fail "scripts/cross/packages.txt has no package $name"
folder=$(realpath -m "${CARGO_TARGET_DIR:-target}/cross/packages/$(basename "${url%.*}")")

if [[ ! -d $folder ]]; then
    scripts/setup.sh download >&2
    mkdir -p "$(dirname "$folder")"
    work=$(mktemp -d "$folder.XXXXXX")
    trap 'rm -rf "$work"' EXIT
    curl --fail --silent --show-error --location --retry 3 --max-time 600 --output "$work/package" "$url" ||
        fail "cannot get $url; without a network, unpack that package into $folder"
    sha256sum --check --status <<<"$checksum  $work/package" || fail "$url does not have the expected SHA-256"
    mkdir "$work/files"
    case $url in
    *.conda) unzip -p "$work/package" 'pkg-*.tar.zst' | zstd -d ;;
    *.deb) ar p "$work/package" data.tar.xz | xz -d ;;
    esac | tar -x --no-same-owner -C "$work/files"
    # Another build may have unpacked the same package meanwhile.
    mv -T "$work/files" "$folder" 2>/dev/null || [[ -d $folder ]]
fi
echo "$folder"
