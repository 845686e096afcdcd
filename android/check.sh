#!/usr/bin/env bash
# Checks the exports, dependencies and alignment of the libraries that build.sh has left.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")"
fail() { echo "android: $library: $1" >&2 && exit 1; }

for library in out/{arm64-v8a,x86_64,armeabi-v7a}/libdimmunix.so; do
    symbols=$(readelf -W --dyn-syms "$library")
    exports=$(awk '$7 ~ /^[0-9]+$/ { print $8 }' <<<"$symbols")
    for name in pthread_{create,join} pthread_mutex_{init,lock,trylock,timedlock,clocklock,timedlock_monotonic_np,unlock} \
        pthread_cond_{wait,timedwait,clockwait,timedwait_monotonic_np} pthread_rwlock_{rdlock,wrlock,unlock}; do
        grep -qx "$name" <<<"$exports" || fail "does not export $name"
    done
    if grep -Ev '^(pthread_|sem_|dlclose$|Agent_OnLoad$|dimmunix_records_3$|__asan_default_options$)' <<<"$exports"; then fail "exports too much"; fi
    if awk '$7 == "UND" { print $8 }' <<<"$symbols" | grep -E 'emutls|tls_get_addr|_Unwind'; then fail "imports too much"; fi
    if readelf -d "$library" | grep NEEDED | grep -Ev '\[lib(c|dl|m|log)\.so\]'; then fail "needs too much"; fi
    readelf -Wl "$library" | awk '$1 == "TLS" || $1 == "LOAD" && $NF != "0x4000" { exit 1 }' || fail "has TLS, or is not aligned to 16 KB"
    echo "$library: ok"
done
