#!/bin/bash
# Stands in for systemctl: does what the installed unit says, to start, stop or reload it.
set -eu
name=${*: -1}
unit=$(ls {/etc,/lib}/systemd/system/"$name".service 2>/dev/null | head -n 1)
setting() { sed -n "s/^$1=//p" "$unit"; }
user=$(setting User)
folder=$(setting StateDirectory)
state=/var/lib/${folder:-$name}
variables=($(setting Environment) $(cat "$(setting EnvironmentFile | sed "s/^-//; s/%p/$name/")" 2>/dev/null || true))

confined() {
  exec unshare --mount bash -ec '
    mount --bind "$1" "$1"
    if [ "$2" = strict ]; then for folder in / /etc /home /opt /var; do mount -o remount,bind,ro $folder; done; fi
    mount -t tmpfs tmpfs /tmp
    exec "${@:3}"' bash "$state" "$(setting ProtectSystem)" \
    setpriv --reuid="$user" --regid="$user" --init-groups --reset-env \
    env "${variables[@]}" STATE_DIRECTORY="$state" ${1% \$*}
}

start() {
  install -d -o "$user" -m 700 "$state"
  chown -R "$user" "$state"
  confined "$(setting ExecStart)" </dev/null >>"/var/log/$name" 2>&1 &
  echo $! >"/run/$name.pid"
}

stop() {
  [ -e "/run/$name.pid" ] || return 0
  kill "$(cat "/run/$name.pid")"
  tail --pid="$(cat "/run/$name.pid")" --sleep-interval=0.05 --follow /dev/null
  rm "/run/$name.pid"
}

case $1 in
  start | enable) start ;;
  stop | disable) stop ;;
  restart) stop; start ;;
  reload)
    setting ExecReload | sed "s/\$MAINPID/$(cat "/run/$name.pid")/" | while read -r line; do (confined "$line"); done
    ;;
  *) exit 1 ;;
esac
