#!/usr/bin/env bash
# Checks the format and lints of the Rust, C, shell and Python sources, and the imports between Rust modules.
# Runs the unit tests of the Python scripts.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")/.."

if ! { cargo clippy --version && cargo fmt --version; } >/dev/null 2>&1; then
    rustup component add clippy rustfmt
fi
cargo fmt --check
for crate in companion java; do
    rustfmt --edition 2024 --check src/$crate/lib.rs
    clippy-driver src/$crate/lib.rs --edition 2024 --crate-type cdylib -Cpanic=abort -D warnings --emit metadata \
        --out-dir target/$crate-lints
done
cargo clippy --quiet --locked --all-targets -- -D warnings
# The second pass sees the hooks, and is the one that can find dead code.
DIMMUNIX_BUILD_PRELOAD=1 cargo clippy --quiet --locked --lib -- -D warnings --cfg dimmunix_inject_fault

read -ra libraries < <(pkg-config --cflags gio-2.0 Qt5Core python3)
jdk=$(dirname "$(readlink -f "$(command -v javac)")")/../include
flags=(-Wall -Werror -fsyntax-only -fopenmp -fPIC -Ic-tests -Iinclude "-I$jdk" "-I$jdk/linux" "${libraries[@]}")
cc "${flags[@]}" c-tests/*/*.c c-tests/java/*/*.c android/tests/app_process.c scripts/cross/*.c include/*.h
c++ "${flags[@]}" c-tests/*/*.cpp
shellcheck .ci/run scripts/*.sh scripts/cross/*.sh android/*.sh

tools=target/python-tools
if [[ ! -x $tools/bin/mypy ]]; then
    python3 -m venv "$tools"
    "$tools/bin/pip" install --quiet --disable-pip-version-check ruff==0.17.8 mypy==2.5.0
fi
"$tools/bin/ruff" check --quiet --no-cache scripts
"$tools/bin/ruff" format --quiet --no-cache --check scripts
"$tools/bin/mypy" --strict --cache-dir "$tools/cache" scripts/bench
"$tools/bin/mypy" --strict --cache-dir "$tools/cache" scripts/imports
"$tools/bin/mypy" --strict --cache-dir "$tools/cache" scripts/fast-path.py

python3 -B -m unittest discover --quiet --start-directory scripts/bench
python3 -B -m unittest discover --quiet --start-directory scripts/imports
python3 -B scripts/imports
