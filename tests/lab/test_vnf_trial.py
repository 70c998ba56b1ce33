"""`stringer-vnf try` and `measure`, which need root and no lab."""

import re
import shutil
import subprocess

import pytest
import yaml

from topologies.lab.site_file import LAUNCHER

pytestmark = pytest.mark.slow

COPIER = """\
import select, socket, sys
ports = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2)]
for port, name in zip(ports, (sys.argv[1], sys.argv[2])):
    port.bind((name, 0x0800))
while True:
    for port in select.select(ports, [], [])[0][:1]:
        frame = port.recv(2000)
        source = bytes.fromhex(sys.argv[3]) or frame[6:12]
        ports[port is ports[0]].send(frame[:6] + source + frame[12:])
"""
CATALOG = """\
[copier]
mode = bridge
command = {python} copier.py inside outside ''
[router]
mode = router
command = iptables -P FORWARD DROP && iptables -A FORWARD -i inside -p tcp --dport 443 -j ACCEPT
[routed]
mode = routed
ruleset = deny.nft
[typo]
mode = router
command = iptables -A FORWARD -j DORP
    echo never
[half-set-up]
mode = router
command = iptables -A FORWARD -j DORP && iptables -P FORWARD DROP
    echo never
[no-daemon]
mode = router
command = no-such-daemon &
[down]
mode = bridge
command = ip link add br0 type bridge
[crash]
mode = process
command = sh -c 'echo out of memory; exit 3'
[forger]
mode = bridge
command = {python} copier.py inside outside 020000000007
[forging-process]
mode = process
command = {python} {folder}/copier.py vnf0 vnf0 020000000007
[idle]
mode = router
command = sysctl net.ipv4.ip_forward=0
[chatty]
mode = tap
command = seq 1000000; exit 1
"""
OLD_NFT = """\
#!/bin/sh
script=$(cat)
files=$(echo "$script" | sed -n 's/^include "\\(.*\\)"$/\\1/p')
if echo "$script" | grep -qs 'hook egress' - $files; then
  echo 'Error: Could not process rule: Operation not supported' | tee -a {refusals} >&2
  exit 1
fi
echo "$script" | {nft} "$@"
"""


@pytest.fixture
def begin(tmp_path):
    (tmp_path / "catalog.ini").write_text(CATALOG)
    (tmp_path / "copier.py").write_text(COPIER)
    deny = "table inet deny { chain everything { type filter hook forward priority 0; policy drop; }; }\n"
    (tmp_path / "deny.nft").write_text(deny)

    def begin(*words, own=True):
        command = [*LAUNCHER, *words, f"--set=folder={tmp_path}", *[f"--catalog={tmp_path}"] * own]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    return begin


def output(process):
    printed, said = process.communicate(timeout=120)
    assert process.returncode == 0, said
    return printed


def test_a_default_deny_firewall_is_healthy_and_what_it_allows_passes(begin):
    assert output(begin("try", "router", "--protocol=tcp", "--port=443")).splitlines() == [
        "router is healthy: it drops the UDP probe and passes ARP",
        "TCP from 192.0.2.1 to 192.0.2.2 port 443: forwarded",
        "its reply: not forwarded",
    ]
    assert "routed is healthy: it drops the UDP probe and passes ARP" in output(begin("try", "routed"))


def test_a_program_can_be_the_bridge(begin):
    assert output(begin("try", "copier")).count(": forwarded") == 2


def test_a_failure_has_one_line_that_says_why(begin):
    causes = {
        "idle": "idle is silent: .*; last output: net.ipv4.ip_forward = 0",
        "typo": "typo exited with status 2; last output: .*DORP.*",
        "half-set-up": "half-set-up exited with status 2; last output: .*DORP.*",
        "no-daemon": "no-daemon exited with status 127; last output: .*not found",
        "down": "down is silent: .*a bridge must be up.*",
        "crash": "crash exited with status 3; last output: out of memory",
        "forger": "forger lost the tag: .*",
        "forging-process": "forging-process lost the tag: .*",
        "chatty": r".* exited with status 1; last output: 999998 \| 999999 \| 1000000",
    }
    for vnf, process in [(vnf, begin("try", vnf)) for vnf in causes]:
        assert re.fullmatch(f"stringer-vnf: {causes[vnf]}\n", process.communicate(timeout=120)[1])
        assert process.returncode == 1


def test_a_ruleset_asks_for_its_variable(begin):
    assert begin("try", "nat", own=False).communicate(timeout=120)[1].endswith("give --set nat4=VALUE\n")


def test_a_missing_program_is_named():
    hide = f'mount --bind /dev/null {shutil.which("nft")} && exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", hide, "sh", *LAUNCHER, "try", "monitor"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.stderr == "stringer-vnf: nft is missing: install nftables\n"


def test_a_routed_vnf_needs_no_egress_hook(begin, tmp_path, monkeypatch):
    """Linux before 5.16 has none, and nft's refusal is all that the launcher sees of that."""
    refusals = tmp_path / "refusals"
    (tmp_path / "nft").write_text(OLD_NFT.format(nft=shutil.which("nft"), refusals=refusals))
    (tmp_path / "nft").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    assert output(begin("try", "firewall", own=False)).count(": forwarded") == 2
    assert refusals.exists()


def test_measure_finds_the_rate_of_a_queue(begin):
    line = output(begin("measure", "queue", "--set=rate=600", "--set=buffer=50", own=False))
    assert yaml.safe_load(line) == {"queue": {"rate": pytest.approx(600, rel=0.15)}}
    assert "the VNF was the limit" in line


def test_measure_says_when_the_generator_was_the_limit(begin):
    assert "at least: the generator was the limit" in output(begin("measure", "monitor", own=False))
