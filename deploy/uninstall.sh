#!/bin/sh
# Removes what install.sh put in place. It is also installed, as /opt/fmwatch/bin/uninstall.
set -eu
PATH=$PATH:/usr/sbin:/sbin

die() {
    echo "fmwatch: $*" >&2
    exit 1
}

booted() { [ -d /run/systemd/system ] && ! systemd-detect-virt --quiet --chroot; }

purge=""
for option; do
    case $option in
    --purge) purge=yes ;;
    -h | --help)
        echo "Usage: sudo $0 [--purge]"
        echo "Removes fmwatch. --purge also deletes its user, settings, calibrations and history, for good."
        exit 0
        ;;
    *) die "$option is not an option. See --help." ;;
    esac
done
[ "$(id -u)" = 0 ] || die "run this as root: sudo $0"

if [ -d /opt/fmwatch ]; then
    exec 9</opt/fmwatch
    flock --nonblock 9 || die "an install is under way."
fi
# Stopped while the program is still there, since stopping runs it to turn the relays off.
if booted && [ -e /etc/systemd/system/fmwatch.service ]; then systemctl stop fmwatch; fi

rm -f /etc/systemd/system/fmwatch.service /etc/systemd/system/multi-user.target.wants/fmwatch.service \
    /etc/udev/rules.d/60-fmwatch.rules /etc/modprobe.d/fmwatch-blacklist.conf /usr/local/bin/fmwatch
rm -rf /opt/fmwatch
if booted; then
    systemctl daemon-reload
    udevadm control --reload || true
fi

if [ -z "$purge" ]; then
    echo "fmwatch is removed. Its settings in /etc/fmwatch and its history in /var/lib/fmwatch are kept."
    exit 0
fi
if getent passwd fmwatch >/dev/null; then userdel fmwatch 2>/dev/null || die "the user fmwatch is still in use."; fi
if getent group fmwatch >/dev/null; then groupdel fmwatch; fi
rm -rf /etc/fmwatch /var/lib/fmwatch /etc/systemd/system/fmwatch.service.d
echo "fmwatch is removed, with its settings and history."
