#!/usr/bin/env bash
# usage: check-versions.sh LIBRARY VERSION. Fails if the library needs any symbol version but those of glibc
# up to VERSION, such as 2.28.
set -euo pipefail
library=${1:?name a library} newest=${2:?name a version of glibc}

needed=$(LC_ALL=C readelf --wide --version-info "$library" |
    awk '/^Version needs/ { on = 1 } /^Version (definition|symbols)/ { on = 0 } on && $2 == "Name:" { print $3 }' | sort -uV)
[[ -n $needed ]] || { echo "check-versions: $library names no version of glibc" >&2 && exit 1; }

status=0
for version in $needed; do
    if [[ $version != GLIBC_[0-9]* ]] || ! printf '%s\n' "$version" "GLIBC_$newest" | sort -CV; then
        symbols=$(readelf --wide --dyn-syms "$library" | awk -v version="$version" 'split($8, part, "@") == 2 && part[2] == version { print part[1] }' | xargs)
        echo "check-versions: $library needs $version, which glibc $newest does not have, for: $symbols" >&2
        status=1
    fi
done
exit $status
