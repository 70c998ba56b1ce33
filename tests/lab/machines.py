"""Linux machines made of namespaces. Each has its own network and its own /etc, /home, /run and /var."""

import contextlib
import subprocess

PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
ENVIRONMENT = {"PATH": PATH, "HOME": "/run", "LANG": "C.UTF-8"}
OVERLAY = """
overlay() {
  mkdir -p $1$2/upper $1$2/work
  mount -t overlay -o lowerdir=$2,upperdir=$1$2/upper,workdir=$1$2/work overlay $2
}
mount -t sysfs sysfs /sys
ip link set lo up
"""
# Until /proc is mounted anew, it shows the process by the number that it has outside.
FIRST = """
read pid _ < /proc/self/stat
mount -t proc proc /proc
mount -t tmpfs tmpfs /run
for folder in /etc /home /opt /var; do overlay /run/first $folder; done
"""
# Overlays stack only two deep, and a container's root is one already.
COPY = """
pid=$$
mkdir /run/$pid
cp -a /run/first/{etc,home} /run/$pid
for folder in /etc /home /var; do umount -l $folder; overlay /run/$pid $folder; done
mount -t tmpfs tmpfs /run
"""


class Machine:
    def __init__(self, enter, pid):
        self.enter, self.pid = enter, pid

    def attempt(self, script, **variables):
        return subprocess.run(
            [*self.enter, "bash", "-eo", "pipefail", "-c", script],
            env=ENVIRONMENT | variables,
            input="",
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=300,
        )

    def run(self, script, **variables):
        done = self.attempt(script, **variables)
        assert done.returncode == 0, f"{script}\n{done.stdout}"
        return done.stdout


class Room(Machine):
    """The first machine, of which the others are copies. They share its /opt, and end with it."""

    def __init__(self, stack):
        self._stack = stack
        unshare = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--kill-child"]
        pid = self._hold(unshare, FIRST)
        super().__init__(["nsenter", f"--target={pid}", "--net", "--mount", "--uts", "--pid"], 1)

    def copy(self, name):
        unshare = [*self.enter, "unshare", "--net", "--mount", "--uts"]
        pid = self._hold(unshare, f"{COPY}hostname {name}\n")
        return Machine([*self.enter, "nsenter", f"--target={pid}", "--net", "--mount", "--uts"], pid)

    def cable(self, one, port, other, other_port):
        self.run(f"ip link add {port} netns {one.pid} type veth peer name {other_port} netns {other.pid}")

    def _hold(self, command, script):
        words = [*command, "bash", "-ec", f"{OVERLAY}{script}echo $pid; read || true"]
        holder = subprocess.Popen(words, env=ENVIRONMENT, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        return int(self._stack.enter_context(holder).stdout.readline())


@contextlib.contextmanager
def machine_room():
    with contextlib.ExitStack() as stack:
        yield Room(stack)
