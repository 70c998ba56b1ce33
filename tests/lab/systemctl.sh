#!/bin/bash
# Stands in for systemctl: does what the installed unit says for `enable --now`, `restart` and `reload`.
set -eu
unit=/etc/systemd/system/${*: -1}.service
setting() { sed -n "s/^$1=//p" "$unit"; }
user=$(setting User)
state=/var/lib/$(setting StateDirectory)

confined() {
  exec unshare --mount bash -ec '
    mount --bind "$1" "$1"
    if [ "$2" = strict ]; then for folder in / /etc /home /opt /var; do mount -o remount,bind,ro $folder; done; fi
    mount -t tmpfs tmpfs /tmp
    exec "${@:3}"' bash "$state" "$(setting ProtectSystem)" \
    setpriv --reuid="$user" --regid="$user" --init-groups --reset-env \
    env "$(setting Environment)" STATE_DIRECTORY="$state" $1
}

case $1 in
  restart)
    kill "$(cat /run/stringer.pid)"
    tail --pid="$(cat /run/stringer.pid)" --sleep-interval=0.05 --follow /dev/null
    ;&
  enable)
    install -d -o "$user" -m "$(setting StateDirectoryMode)" "$state"
    chown -R "$user" "$state"
    confined "$(setting ExecStart)" </dev/null >>/var/log/stringer 2>&1 &
    echo $! >/run/stringer.pid
    ;;
  reload)
    setting ExecReload | sed "s/\$MAINPID/$(cat /run/stringer.pid)/" | while read -r line; do (confined "$line"); done
    ;;
  *) exit 1 ;;
esac
