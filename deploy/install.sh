#!/bin/sh
# Installs or upgrades mbproxy as a systemd service: sudo ./install.sh BINARY
# A config is never overwritten, and nothing is replaced unless the new binary accepts it.
# With DESTDIR set, the files go under it, and users and services are left alone.
set -eu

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

install -D -m 755 "$1" "$binary.new"
trap 'rm -f "$binary.new"' EXIT
"$binary.new" --version || fail 1 "that binary does not run on this machine; nothing was changed"

# The service's own settings, read as data: systemd's file is not a shell script.
setting() {
  [ ! -f "$environment" ] ||
    sed -n -E "s/[[:space:]]+\$//; s/^[[:space:]]*($1)[[:space:]]*=[[:space:]]*[\"']?([^\"']*)[\"']?\$/\1=\2/p" "$environment"
}
set -f
# shellcheck disable=SC2046 # Split into words, as systemd splits it.
set -- $(setting MBPROXY_RUN | tail -n 1 | cut -d= -f2- | sed 's/--config=/-c /')
case " $* " in
"  ") ;;
" -c ${2:-} " | " --config ${2:-} ")
  config=$root$2
  [ -e "$config" ] || fail 2 "MBPROXY_RUN names $2, which does not exist; nothing was changed"
  ;;
*" --gateway"* | *" --plc"*) config= ;;
*) fail 2 "cannot tell the config from MBPROXY_RUN in $environment; nothing was changed" ;;
esac

if [ -z "$root" ] && ! id mbproxy >/dev/null 2>&1; then
  useradd --system --user-group --no-create-home --shell /usr/sbin/nologin mbproxy
fi

fresh=
if [ -e "$config" ] || [ -L "$config" ]; then
  setting 'MBPROXY__[A-Za-z0-9_]*' | {
    while IFS= read -r override; do export "${override?}"; done
    "$binary.new" check -c "$config"
  } || fail 2 "$config is not valid; nothing was changed"
  [ -n "$root" ] || runuser -u mbproxy -- test -r "$config" ||
    fail 1 "user mbproxy cannot read $config, so nothing was changed; try: chgrp mbproxy $config"
elif [ -n "$config" ]; then
  fresh=yes
  mkdir -p "$(dirname "$config")"
  (umask 027 && "$binary.new" init >"$config")
fi

mv -f "$binary.new" "$binary"
install -D -m 644 "$(dirname "$0")/mbproxy.service" "$root/etc/systemd/system/mbproxy.service"
[ -z "$root" ] || exit 0

[ -z "$fresh" ] || chgrp mbproxy "$config"
systemctl daemon-reload
if [ -n "$fresh" ]; then
  echo "Installed. Edit $config, then: systemctl enable --now mbproxy"
else
  systemctl enable mbproxy
  systemctl restart mbproxy
  echo "Installed, and restarted."
fi
