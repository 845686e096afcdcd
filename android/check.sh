#!/usr/bin/env bash
# Checks the exports, dependencies and alignment of the libraries that build.sh has left, and of the Java agent in each.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")"
fail() { echo "android: $library: $1" >&2 && exit 1; }
agent=$(mktemp)
trap 'rm "$agent"' EXIT

# usage: check_loading FILE NEEDED. NEEDED is a pattern for the libraries that it may need.
check_loading() {
    if readelf -W --dyn-syms "$1" | awk '$7 == "UND" { print $8 }' | grep -E 'emutls|tls_get_addr|_Unwind'; then fail "imports too much"; fi
    if readelf -d "$1" | grep NEEDED | grep -Ev "\[lib($2)\.so\]"; then fail "needs too much"; fi
    readelf -Wl "$1" | awk '$1 == "TLS" || $1 == "LOAD" && $NF != "0x4000" { exit 1 }' || fail "has TLS, or is not aligned to 16 KB"
}

for library in out/{arm64-v8a,x86_64,armeabi-v7a}/libdimmunix.so; do
    symbols=$(readelf -W --dyn-syms "$library")
    exports=$(awk '$7 ~ /^[0-9]+$/ { print $8 }' <<<"$symbols")
    for name in pthread_{create,join} pthread_mutex_{init,lock,trylock,timedlock,clocklock,timedlock_monotonic_np,unlock} \
        pthread_cond_{wait,timedwait,clockwait,timedwait_monotonic_np} pthread_rwlock_{rdlock,wrlock,unlock}; do
        grep -qx "$name" <<<"$exports" || fail "does not export $name"
    done
    if grep -Ev '^(pthread_|sem_|dlclose$|Agent_OnLoad$|dimmunix_records_3$|__asan_default_options$)' <<<"$exports"; then fail "exports too much"; fi
    check_loading "$library" 'c|dl|m|log'

    read -r offset size < <(readelf -WS "$library" | sed -n 's/.* \.dimmunix_java //p' | awk '{ print $3, $4 }') || fail "has no Java agent"
    ((0x$offset % 16384 == 0)) || fail "its Java agent does not start at a multiple of 16 KB"
    dd if="$library" of="$agent" iflag=skip_bytes,count_bytes skip=$((0x$offset)) count=$((0x$size)) status=none
    [[ $(readelf -h "$agent" | grep Machine) == "$(readelf -h "$library" | grep Machine)" ]] || fail "its Java agent is for another processor"
    [[ $(readelf -W --dyn-syms "$agent") == *dimmunix_java_start* ]] || fail "its Java agent has no entry"
    library="the Java agent in $library" check_loading "$agent" c
    echo "$library: ok"
done
