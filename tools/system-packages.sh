#!/bin/sh
# Installs the programs that the tests need and pip cannot bring, if they are missing.
set -eu
PATH="$PATH:/usr/sbin"
missing=
command -v ser2net >/dev/null || missing="ser2net"
command -v chromium >/dev/null || command -v chromium-browser >/dev/null ||
    command -v google-chrome >/dev/null || missing="$missing chromium"
command -v npm >/dev/null || missing="$missing nodejs npm"
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null; then
    echo "The tests need: $missing. Install that, and put it on PATH." >&2
    exit 1
fi
echo "Installing for the tests: $missing"
sudo=
[ "$(id -u)" = 0 ] || sudo=sudo
$sudo apt-get update -qq
# shellcheck disable=SC2086
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
