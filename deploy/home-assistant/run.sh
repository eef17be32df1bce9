#!/bin/sh
# Starts the add-on. Its options are keys of mbproxy's own, so the Supervisor's file is the config.
# Usage: run.sh [DATA_FOLDER [CONFIG_FOLDER]]
set -eu
data=${1:-/data}
config=${2:-/config}/mbproxy.yaml

if [ -e "$config" ]; then
  echo "Running $config; the add-on's options are not used."
else
  config=$data/options.json
  export MBPROXY__DEFAULTS__CACHERANGES=all
fi
# Ingress comes from this address, and Home Assistant has then checked the user.
export MBPROXY__ADMINPORT=8099 MBPROXY__ADMINALLOWCLIENTS__0=172.30.32.2
exec mbproxy run -c "$config" --state-dir "$data"
