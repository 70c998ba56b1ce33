"""docs/real-switches.md and docs/standby.md, followed to the letter. Each ends with what is not run."""

import hashlib
import json
import re
import shlex
import stat
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.lab.machines import PATH, machine_room
from topologies.lab.errors import wait_for

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PACKAGES = f"/opt/stringer/lib/python{sysconfig.get_python_version()}/site-packages"
SERVERS = ("nfv1", "nfv2", "nfv3", "nfv4")
# As in the example site file: each switch's datapath id, and what is on its ports from 1 up.
SWITCHES = {
    "border": ("0000000000000001", ["inside", "outside", "rack1", "rack2"]),
    "rack1": ("0000000000000011", ["nfv1", "nfv2", "web", "border"]),
    "rack2": ("0000000000000012", ["nfv3", "nfv4", "db", "border"]),
}
HOSTS = {"web": "10.0.0.11", "db": "10.0.0.12", "inside": "10.0.0.1", "outside": "10.0.0.2"}
MANAGED = {name: f"192.0.2.{n}" for n, name in enumerate(["controller", *SERVERS, *SWITCHES], 10)}
START_SSHD = """
cp /usr/share/openssh/sshd_config /etc/ssh/
rm -f /etc/ssh/ssh_host_* /etc/ssh/sshd_config.d/*
ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/ssh_host_ed25519_key
mkdir /run/sshd
/usr/sbin/sshd -E /var/log/sshd
"""
START_OPEN_VSWITCH = """
mkdir /run/openvswitch
ovsdb-tool create /run/ovs.db
ovsdb-server /run/ovs.db --remote=punix:/run/openvswitch/db.sock --detach --pidfile -vsyslog:off &>/dev/null
ovs-vsctl --no-wait init
ovs-vswitchd --detach --pidfile -vsyslog:off &>/dev/null
"""
# What the draft's comments ask for. Its servers come in the order of their ports.
EDITOR = r"""sed -i -E -e 's/rack: null/rack: 2 Mpps/; s/rate: null/rate: 200 kpps/' \
  -e 's/name: server([0-9])(.*)host: null/name: nfv\1\2host: nfv\1.example.net/' \
  -e 's/interface: null/interface: eth1/' "$1"
"""
ANSWER = """
import socket
with socket.create_server(("", 5432)) as server:
    server.settimeout(30)
    print(flush=True)
    connection, (peer, _) = server.accept()
    connection.sendall(peer.encode().ljust(100_000))
"""


class Page:
    """Its blocks, which are to be run in order and all."""

    def __init__(self, name):
        text = (ROOT / f"docs/{name}.md").read_text()
        self.blocks = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)

    def next(self, where):
        """The block as a function of the values that the reader is to put on its line of assignments."""
        comment, first, rest = self.blocks.pop(0).split("\n", 2)
        assert comment == f"# On {where}"

        def filled(**values):
            if not values:
                return f"{first}\n{rest}"
            given = dict(word.split("=") for word in shlex.split(first))
            assert values.keys() <= given.keys()
            return " ".join(f"{k}={shlex.quote(v)}" for k, v in (given | values).items()) + f"\n{rest}"

        return filled


def each(names, call):
    with ThreadPoolExecutor() as pool:
        return dict(zip(names, pool.map(call, names), strict=True))


def supply_downloads(room):
    """A checkout, and what pip would download for it. There is no Ryu, as after a plain install."""
    room.run(f"""
        mkdir -p /opt/tools /opt/checkout /opt/downloads /opt/dependencies {PACKAGES}
        install {ROOT}/tests/lab/systemctl.sh /opt/tools/systemctl
        echo {shlex.quote(EDITOR)} > /opt/tools/editor
        chmod +x /opt/tools/editor
        ln -s {Path(sys.executable).resolve()} /opt/tools/python3
        cd {ROOT}
        tar -c --exclude=__pycache__ ryu_apps stringer_engine topologies README.md setup.cfg pyproject.toml |
          tar -xC /opt/checkout
        mount --bind -o ro {sysconfig.get_path("purelib")} /opt/downloads
        ln -s /opt/downloads/* /opt/dependencies
        rm -f /opt/dependencies/{{ryu,stringer,__editable__,pip}}*
        echo /opt/dependencies > {PACKAGES}/dependencies.pth
    """)


def supply_compiled_planner(controller):
    """Where numba will look for it. If it is not there, the controller takes half a minute longer."""
    kernel = hashlib.sha1(f"{PACKAGES}/stringer_engine/search/kernel".encode()).hexdigest()
    cache, compiled = (
        f"/var/lib/stringer/kernel/kernel_{kernel}",
        f"{ROOT}/stringer_engine/search/kernel/__pycache__",
    )
    controller.run(f"mkdir -p {cache}; cp {compiled}/*.nb? {cache} || true")


def supply_python(controller):
    """The tests' own Python may lie in a private home folder. This machine sees only it there."""
    python = Path(sys.base_prefix).resolve()
    if private := [folder for folder in python.parents if not folder.stat().st_mode & stat.S_IXOTH]:
        controller.run(f"""
            mkdir /run/python; mount --bind -o ro {python} /run/python
            mount -t tmpfs -o mode=755 tmpfs {private[-1]}
            mkdir -p {python}; mount --bind /run/python {python}
        """)


def manage(room, name, machine, address):
    room.cable(room, name, machine, "eth0")
    room.run(f"ip link set dev {name} master management up")
    machine.run(f"ip address add {address}/24 dev eth0; ip link set eth0 up")


def rack_and_cable(room):
    names = "".join(f"{address} {name}.example.net {name}\n" for name, address in MANAGED.items())
    room.run(f"echo '127.0.0.1 localhost\n{names}' > /etc/hosts; ip link add management up type bridge")
    machines = {name: room.copy(name) for name in (*MANAGED, *HOSTS)}
    for name, address in MANAGED.items():
        manage(room, name, machines[name], address)
    for switch, (_, peers) in SWITCHES.items():
        machines[switch].run(START_OPEN_VSWITCH)
        for number, peer in enumerate(peers, 1):
            if peer != "border":
                far = "eth4" if peer in SWITCHES else "eth1"
                room.cable(machines[switch], f"eth{number}", machines[peer], far)
    for name in (*SERVERS, *SWITCHES):
        machines[name].run(START_SSHD)
    for name, address in HOSTS.items():
        machines[name].run(f"ip address add {address}/24 dev eth1; ip link set eth1 up")
    return machines


def source_seen(machines, client, server):
    """The address from which a TCP connection reaches the server. The answer takes many full packets."""
    command = [*machines[server].enter, "/opt/tools/python3", "-c", ANSWER]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as listening:
        listening.stdout.readline()
        answer = machines[client].run(f"timeout 30 bash -c 'cat < /dev/tcp/{HOSTS[server]}/5432'")
    assert len(answer) == 100_000
    return answer.strip()


@pytest.fixture
def room():
    with machine_room() as room:
        yield room


def test_the_pages_lead_to_a_chain_that_carries_traffic_and_to_a_standby(room, request):
    page, tools = Page("real-switches"), {"PATH": f"/opt/tools:{PATH}"}
    supply_downloads(room)
    install = page.next("the controller and each server, in the checkout")
    # To pip, "no" for this variable means no isolation.
    room.run(f"cd /opt/checkout\n{install()}", **tools, PIP_NO_INDEX="1", PIP_NO_BUILD_ISOLATION="no")
    machines = rack_and_cable(room)
    controller = machines["controller"]
    supply_compiled_planner(controller)
    supply_python(controller)
    request.addfinalizer(lambda: print(controller.attempt("cat /var/log/stringer /etc/stringer/*").stdout))

    start = page.next("the controller, in the checkout")
    shell = controller.run(f"cd /opt/checkout\n{start()}declare -p PATH STRINGER_TOKEN", **tools)
    exports = "".join(shell.splitlines(keepends=True)[-2:])

    def operate(script):
        return controller.run(exports + script)

    def topology():
        return json.loads(operate("stringerctl topology --json"))

    bridge = page.next("each switch")
    tracking = page.next("each switch that has an endpoint")
    each(SWITCHES, lambda name: machines[name].run(bridge(dpid=SWITCHES[name][0], kind="netdev")))
    each(SWITCHES, lambda name: machines[name].run(tracking(kind="netdev")))

    key = operate(page.next("the controller")()).strip()
    account = page.next("each server")
    printed = each(SERVERS, lambda name: machines[name].run(account(key=key)))
    fingerprints = {name: re.search(r"SHA256:\S+", text)[0] for name, text in printed.items()}
    trust = page.next("the controller, for each server")
    mistaken = controller.attempt(trust(host="nfv1.example.net", fingerprint=fingerprints["nfv2"]))
    assert "Host key verification failed" in mistaken.stdout
    each(SERVERS, lambda name: operate(trust(host=f"{name}.example.net", fingerprint=fingerprints[name])))
    other = controller.attempt("runuser -u stringer -- ssh stringer@nfv1.example.net sudo -n true")
    assert "a password is required" in other.stdout

    wait_for(lambda: len(topology()["links"]) == 2, "the links")
    ask = page.next("each host and router")
    each(HOSTS, lambda name: machines[name].run(ask(neighbour=HOSTS["web" if name == "db" else "db"])))
    wait_for(
        lambda: set(HOSTS.values()) <= {a for p in topology()["free_ports"] for a in p["addresses"]}, "ARP"
    )
    operate(page.next("the controller")())
    assert "host3 > nfv" in operate(page.next("the controller")())
    assert source_seen(machines, "web", "db") == HOSTS["web"]

    lister = page.next("each switch that has an endpoint")
    printed = each(SWITCHES, lambda name: machines[name].run(lister(key=key, kind="netdev")))
    trust = page.next("the controller, for each switch that has an endpoint")
    for name, text in printed.items():
        operate(trust(host=f"{name}.example.net", fingerprint=re.search(r"SHA256:\S+", text)[0]))
    assert page.blocks == []
    (server,) = json.loads(operate("stringerctl show first --json"))["paths"][0]["servers"]
    assert "stringer-" in machines[server].run("ip netns")
    assert "Accepted publickey for stringer from 192.0.2.10" in machines[server].run("cat /var/log/sshd")

    operate("cp /etc/stringer/site.yaml /run/drafted.yaml; stringerctl delete first")
    wait_for(lambda: not machines[server].run("ip netns"), "the driver to stop the instance")
    operate("cp /opt/checkout/ryu_apps/examples/site.yaml /etc/stringer/; systemctl reload stringer")
    wait_for(lambda: topology()["gateways"], "the reload")
    machines["outside"].run("ip route add 203.0.113.0/29 dev eth1")
    operate("stringerctl add out --vnfs nat --rate 1000 --source 10.0.0.11 --egress outside")
    assert source_seen(machines, "web", "outside").startswith("203.0.113.")
    wait_for(lambda: 'stringer_chain_pins{chain="out"}' in operate("stringerctl metrics"), "a listing by ssh")

    operate("stringerctl delete out; cp /run/drafted.yaml /etc/stringer/site.yaml; stringerctl reload")
    operate("stringerctl add first --vnfs firewall --rate 1000 --source 10.0.0.11 --destination 10.0.0.12")
    add_standby(room, machines, exports, request)
    log = controller.run("cat /var/log/stringer")
    assert "Stringer on os-ken" in log
    assert "Traceback" not in log


def add_standby(room, machines, exports, request):
    page, first = Page("standby"), machines["controller"]
    second, witness = room.copy("second"), room.copy("witness")
    three = {"192.0.2.10": first, "192.0.2.20": second, "192.0.2.30": witness}
    manage(room, "second", second, "192.0.2.20")
    manage(room, "witness", witness, "192.0.2.30")
    supply_compiled_planner(second)
    supply_python(second)
    request.addfinalizer(lambda: print(second.attempt("tail -n 30 /var/log/{stringer,etcd}").stdout))

    def operate(script, machine=first):
        return machine.run(exports + script)

    def copy(name, machine):
        first.run(f"tar -cPf /opt/parcel ~/cluster/{name}")
        machine.run("tar -xPf /opt/parcel")

    operate(page.next("the first controller")())
    for address, machine in three.items():
        copy(address, machine)
    etcd = page.next("each of the three")
    for address, machine in three.items():
        operate(etcd(own=address), machine)
    operate(page.next("the first controller")())
    for names, block in ((SWITCHES, page.next("each switch")), (SERVERS, page.next("each server"))):
        for name in names:
            machines[name].run(block())
    printed = operate(page.next("the first controller")() + "declare -p STRINGER_URL STRINGER_CA")
    assert "Restored 1 chain" in printed
    exports += "".join(printed.splitlines(keepends=True)[-2:])
    copy("second.tar", second)
    operate(page.next("the second controller")(), second)
    printed = operate(page.next("the first controller")())
    assert re.findall(r"(\w+):8443 +leader", printed) == ["controller", "second"]
    assert source_seen(machines, "web", "db") == HOSTS["web"]
    operate("stringerctl add back --vnfs firewall --rate 200k --source 10.0.0.12 --destination 10.0.0.1")
    logins = "".join(machines[name].run("cat /var/log/sshd") for name in SERVERS)
    assert "Accepted publickey for stringer from 192.0.2.20" in logins

    operate("systemctl disable --now stringer", second)
    assert "Restored 2 chains" in operate(page.next("the first controller")())
    assert page.blocks == []
    wait_for(lambda: "back" in first.attempt(f"{exports}stringerctl chains").stdout, "the controller")
    assert source_seen(machines, "web", "db") == HOSTS["web"]
    assert "Traceback" not in second.run("cat /var/log/stringer")
