#!/usr/bin/env bash
# Measures what the library costs. Use an idle machine. --help lists the options.
set -euo pipefail
here=$(dirname "$(readlink -f "$0")")
"$here/setup.sh" all
exec python3 -B "$here/bench" "$@"
