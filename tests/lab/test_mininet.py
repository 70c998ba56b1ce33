"""Stringer on a user's own Mininet: a script, a test, a `Topo` for `stringer-lab`, and `mn`."""

import json
import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from topologies.blueprints import blueprint, cable

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
PAGE = (ROOT / "docs" / "mininet.md").read_text()
PATH = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def run(*command, cwd=ROOT, typed=""):
    done = subprocess.run(
        command,
        cwd=cwd,
        env={**os.environ, "PATH": PATH},
        input=typed,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=120,
        check=False,
    )
    print(done.stdout)
    assert done.returncode == 0 and "Traceback" not in done.stdout
    return done.stdout


def on_private_machine(*command, **options):
    return run(sys.executable, HERE / "private_machine.py", *command, **options)


@pytest.fixture
def project(tmp_path):
    """The page's files, before the script is changed."""
    (tmp_path / "fattree.py").write_text(blocks("python")[0])
    (tmp_path / "test_chain.py").write_text(blocks("python")[1])
    (tmp_path / "vnfs").mkdir()
    (tmp_path / "vnfs" / "catalog.ini").write_text(blocks("ini")[0])
    return tmp_path


def test_ten_added_lines_take_a_plain_script_to_a_chain_through_its_own_vnf(project):
    plain = script = blocks("python")[0]
    assert not re.search("stringer|topologies|border", plain, re.IGNORECASE)
    for hunk in blocks("diff")[0].split("@@\n"):
        lines = hunk.splitlines(keepends=True)
        assert {line[0] for line in lines} == {" ", "+"}
        before = "".join(line[1:] for line in lines if line[0] == " ")
        assert script.count(before) == 1
        script = script.replace(before, "".join(line[1:] for line in lines))
    added = script.count("\n") - plain.count("\n") + blocks("ini")[0].count("\n")
    assert added <= 10
    (project / "fattree.py").write_text(script)

    # It looks before Python exits, to show that `net.stop()` has cleaned up.
    main = "import os, runpy; runpy.run_path('fattree.py', run_name='__main__'); "
    main += "os.system('ps -ef; ls /run/netns')"
    output = on_private_machine("python", "-uc", main, cwd=project)
    assert not re.search(r"ryu|janitor|topologies\.vnf|stringer-\w{12}", output.partition("Results")[2])
    assert all(line in output.splitlines() for line in blocks("text")[0].splitlines())
    assert "1 packets transmitted, 0 received" in output


def test_the_pages_test_passes_with_the_installed_fixture(project):
    script = "pytest -q -W error::ResourceWarning && echo bridges: $(ovs-vsctl list-br)"
    output = on_private_machine("sh", "-c", script, cwd=project)
    assert "1 passed" in output and "bridges:\n" in output and "still running" not in output


def test_attaching_leaves_the_machine_as_it_was():
    output = on_private_machine(
        "pytest", "-q", "-p", "no:cacheprovider", HERE / "own_network" / "attaching.py"
    )
    assert "4 passed" in output


def test_the_lab_takes_an_untidy_topo(project):
    own = HERE / "own_network" / "untidy.py"
    typed = """
        pingall
        sh stringerctl add web --vnfs nat,guard --rate 10 --source 192.168.7.1 --destination 192.168.7.2
        sh stringer-lab exec alice -- ping -c 1 -W 5 192.168.7.2 && echo small passed
        sh stringer-lab exec alice -- ping -c 1 -W 1 -s 1000 192.168.7.2 || echo large dropped
        sh stringer-lab exec alice -- ping -c 1 -W 5 172.16.5.5 && echo routed
        sh stringer-lab exec alice -- ping -c 1 -W 5 fd00:7::2 && echo six
        sh stringer-lab exec bob -- tc class show dev bob-eth0
        sh cp $STRINGER_CONFIG site.json; stringerctl topology --json > topology.json
        exit
    """
    options = ("--topo=untidy,2,speed=50", "--servers=box*", "--catalog=vnfs", "--rate=guard=250")
    output = run("stringer-lab", "up", f"--custom={own}", *options, cwd=project, typed=typed)
    for expected in (
        "0% dropped (6/6",
        "small passed\n",
        "large dropped\n",
        "routed\n",
        "six\n",
        "rate 50Mbit",
    ):
        assert expected in output

    site, topology = (json.loads((project / f"{name}.json").read_text()) for name in ("site", "topology"))
    assert {endpoint["name"]: endpoint["prefixes"] for endpoint in site["endpoints"]} == {
        "alice": ["192.168.7.1", "fd00:7::1"],
        "bob": ["192.168.7.2", "fd00:7::2"],
        "bob-eth1": ["192.168.8.2"],
        "router": ["192.168.7.254", "172.16.0.0/16"],
    }
    assert (site["endpoints"][0]["switch"], site["endpoints"][0]["port"]) == ("00000000000000ab", 17)
    assert (site["vnfs"]["guard"], site["vnfs"]["nat"]) == ({"rate": 250}, {"rate": 1000})
    assert sorted(switch["name"] for switch in topology["switches"]) == ["e0", "e1", "left", "s0", "spine"]
    assert (len(topology["links"]), topology["faults"]) == (6, [])


def test_the_demo_runs_on_one_of_mininets_own_topologies():
    output = run("stringer-lab", "demo", "--topo=tree,depth=2,fanout=3", "--servers=h[258]")
    assert re.search(r"backup +h1 > h9 +firewall +\d+ +100.0%", output)


@pytest.mark.parametrize(("shape", "border"), [("fat-tree", 1), ("leaf-spine", 0)])
def test_mn_builds_a_shipped_topology_as_the_blueprint_has_it(shape, border):
    # When it fails, `mn` kills processes by name and empties parts of /tmp.
    mn = f"mn --custom shapes.py --topo {shape},2,hosts=1,border={border} --switch ovs,datapath=user"
    # The checkout may itself be under /tmp. The working folder still leads to it.
    checkout = 'mkdir -p "$0" && mount --no-canonicalize --rbind .. "$0" && cd "$0/topologies"'
    script = f"mount -t tmpfs tmpfs /tmp && {checkout} && HOME=/tmp {mn} --controller none"
    cabling = cable(blueprint(shape, 2, hosts=1, border=border))
    typed = f"links\npy net['{max(cabling.blueprint.endpoints)}'].cmd('ip address')\nexit\n"
    output = on_private_machine("sh", "-c", script, ROOT, cwd=ROOT / "topologies", typed=typed)
    built = set()
    for one, port, other, other_port in re.findall(
        r"([\w-]+)-eth(\d+)<->([\w-]+)-eth(\d+) \(OK OK\)", output
    ):
        built |= {((one, other), int(port)), ((other, one), int(other_port))}
    assert {end for end in built if end[1]} == set(cabling.ports.items())
    assert "10.4.0.2/16" in output and "fd00:4::2/64" in output
