#!/bin/sh
# Installs or upgrades mbproxy as a systemd service: sudo ./install.sh BINARY
# A config is never overwritten, and nothing is replaced unless the new binary accepts it.
# With DESTDIR set, the files go under it, and users and services are left alone.
# The Debian package, which brings the binary and the unit itself, has it do the rest: install.sh --package
set -eu

package=
[ "$*" != --package ] || { package=yes && set -- /usr/bin/mbproxy; }

fail() {
  echo "install.sh: $2" >&2
  exit "$1"
}

[ $# -eq 1 ] && [ -f "$1" ] || fail 2 "give it the binary, as in: sudo ./install.sh mbproxy-linux-x64"
root=${DESTDIR:-}
[ -n "$root" ] || [ "$(id -u)" -eq 0 ] || fail 2 "it must run as root"
binary=$root/usr/local/bin/mbproxy
folder=$root/etc/mbproxy
config=$folder/mbproxy.json
environment=$folder/environment

if [ -n "$package" ]; then
  scratch=$(mktemp -d)
  trap 'rm -rf "$scratch"' EXIT
  binary=$scratch/mbproxy
  ln -s "$1" "$binary.new"
else
  [ ! -e "$root/usr/share/mbproxy/install.sh" ] ||
    fail 2 "the mbproxy package is installed; upgrade that, or run: dpkg-reconfigure mbproxy"
  install -D -m 755 "$1" "$binary.new"
  trap 'rm -f "$binary.new"' EXIT
fi
"$binary.new" --version || fail 1 "that binary does not run on this machine; nothing was changed"
# An older one lacks what the unit runs, or never tells systemd that it is ready.
"$binary.new" reload --help >/dev/null 2>&1 ||
  fail 2 "that binary is older than this script; use the install.sh that came with it"

# The service's own settings, read as data: systemd's file is not a shell script.
setting() {
  [ ! -f "$environment" ] ||
    sed -n -E "s/[[:space:]]+\$//; s/^[[:space:]]*($1)[[:space:]]*=[[:space:]]*[\"']?([^\"']*)[\"']?\$/\1=\2/p" "$environment"
}
set -f
ports=
# shellcheck disable=SC2046 # Split into words, as systemd splits it.
set -- $(setting MBPROXY_RUN | tail -n 1 | cut -d= -f2- | sed -E 's/--config=/-c /; s/(^| )--state-dir[ =][^ ]*//')
case " $* " in
"  ") ;;
" -c ${2:-} " | " --config ${2:-} ")
  config=$root$2
  [ -e "$config" ] || fail 2 "MBPROXY_RUN names $2, which does not exist; nothing was changed"
  ;;
*" --gateway"* | *" --plc"*) config= ;;
*" --serial"*)
  config=
  ports=$(echo " $*" | sed -E 's/.* --serial[ =]([^ ]*).*/\1/')
  ;;
*) fail 2 "cannot tell the config from MBPROXY_RUN in $environment; nothing was changed" ;;
esac

if [ -z "$root" ] && ! id mbproxy >/dev/null 2>&1; then
  useradd --system --user-group --no-create-home --shell /usr/sbin/nologin mbproxy
fi

fresh=
if [ -e "$config" ] || [ -L "$config" ]; then
  checked=$(setting 'MBPROXY__[A-Za-z0-9_]*' | {
    while IFS= read -r override; do export "${override?}"; done
    "$binary.new" check --allow-expired -c "$config"
  }) || fail 2 "$config is not valid; nothing was changed"
  printf '%s\n' "$checked"
  ports=$(printf '%s\n' "$checked" | sed -n -E 's/^[^ ].* -> (.+), (rtu|ascii) at [0-9]+ baud ...$/\1/p; s/^  serial master: (.+), at [0-9]+ baud ...$/\1/p')
  [ -n "$root" ] || runuser -u mbproxy -- test -r "$config" ||
    fail 1 "user mbproxy cannot read $config, so nothing was changed; try: chgrp mbproxy $config"
elif [ -n "$config" ]; then
  fresh=yes
  mkdir -p "$(dirname "$config")"
  (umask 027 && "$binary.new" init >"$config")
fi

# What the service needs to open each of $ports, and no other kind of device.
serial_access() {
  echo "# Written by install.sh, which removes it when the config names no serial port."
  printf '[Service]\nPrivateDevices=no\nDevicePolicy=closed\n'
  usb=
  for port in $ports; do
    device=$(readlink -m -- "$port")
    [ -c "$device" ] && group=$(stat -c %G "$device") || group=dialout
    [ "$group" = root ] || ! getent group "$group" >/dev/null || echo "SupplementaryGroups=$group"
    case $device in
    /dev/ttyUSB* | /dev/ttyACM* | /dev/serial/*) usb=yes ;;
    /dev/pts/*) echo "DeviceAllow=char-pts rw" ;;
    /dev/tty*) echo "DeviceAllow=$device rw" ;;
    # A link that udev makes when the adapter is plugged in.
    *) usb=yes ;;
    esac
  done
  [ -n "$usb" ] || return 0
  # An adapter's number changes when it is replugged, and systemd knows a kind of device only once its driver is loaded.
  drivers="modprobe@usbserial.service modprobe@cdc_acm.service"
  printf 'DeviceAllow=char-ttyUSB rw\nDeviceAllow=char-ttyACM rw\n[Unit]\nWants=%s\nAfter=%s\n' "$drivers" "$drivers"
}

drop_in=$root/etc/systemd/system/mbproxy.service.d/serial.conf
if [ -n "$ports" ]; then
  serial_access | awk '!seen[$0]++' | install -D -m 644 /dev/stdin "$drop_in"
  echo "The service may use serial ports: $drop_in"
else
  rm -f "$drop_in"
fi

mv -f "$binary.new" "$binary"
[ -n "$package" ] || install -D -m 644 "$(dirname "$0")/mbproxy.service" "$root/etc/systemd/system/mbproxy.service"
[ -z "$root" ] || exit 0

[ -z "$fresh" ] || chgrp mbproxy "$config"
[ -z "$package" ] || exit 0
systemctl daemon-reload
if [ -n "$fresh" ]; then
  echo "Installed. Edit $config, then: systemctl enable --now mbproxy"
  echo "If you give it a serial port, run install.sh again instead."
else
  systemctl enable mbproxy
  systemctl restart mbproxy
  echo "Installed, and restarted."
fi
