#!/usr/bin/env bash
# Installs what is missing, and runs every lint and test.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."
scripts/setup.sh all
scripts/lint.sh
# Most tests sleep, and the ones that need the machine wait until they have it alone.
RUST_TEST_THREADS=${RUST_TEST_THREADS:-8} cargo test --locked
scripts/test-install.sh path git crate
