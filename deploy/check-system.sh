#!/bin/sh
# Says why fmwatch cannot be installed on this system, if it cannot. Changes nothing.
set -eu

refuse() {
    echo "fmwatch: $*" >&2
    exit 1
}

if ! command -v dpkg >/dev/null || ! command -v apt-get >/dev/null; then
    refuse "the installer needs Raspberry Pi OS or Debian, Bookworm or later."
fi

# Not uname: 32-bit Raspberry Pi OS boots a 64-bit kernel on a Pi 4 or 5.
userland=$(dpkg --print-architecture)
case $userland in
arm64 | amd64) ;;
armhf | armel | i386)
    case $(uname -m) in
    aarch64 | x86_64) what="the kernel is 64-bit, but the programs are 32-bit ($userland)" ;;
    *) what="this system is 32-bit ($userland)" ;;
    esac
    refuse "$what. numpy and the dongle's driver need 64 bits: write Raspberry Pi OS Lite (64-bit) to the card."
    ;;
*) refuse "the dongle's driver is built for arm64 and amd64 only, and this system is $userland." ;;
esac

# The dollar is dpkg-query's.
# shellcheck disable=SC2016
python=$(dpkg-query --show --showformat '${Version}' python3 2>/dev/null) || python=""
if [ -n "$python" ] && dpkg --compare-versions "$python" lt 3.11; then
    refuse "Python 3.11 or later is needed, and this system has $python: use Bookworm or Trixie."
fi
