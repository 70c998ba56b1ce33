"""What `topologies` does before it builds anything."""

import subprocess
import sys

import pytest
from click.testing import CliRunner
from mininet.node import UserSwitch
from mininet.topo import SingleSwitchTopo

from topologies import LabError
from topologies.cli import commands
from topologies.lab.catalogs import link_catalogs
from topologies.lab.custom import load_topo
from topologies.lab.network import build

PAIR = """
from mininet.topo import Topo
class Pair(Topo):
    def build(self, hosts, prefix="h"):
        for n in range(hosts):
            self.addLink(self.addHost(f"{prefix}{n}"), self.addSwitch("s1"))
topos = {"pair": Pair}
if __name__ == "__main__":
    raise SystemExit
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_a_topology_is_named_and_given_arguments_as_for_mn(tmp_path):
    (tmp_path / "a.py").write_text(PAIR, encoding="utf-8-sig", newline="\r\n")
    (tmp_path / "b.py").write_text("from a import Pair\ntopos = {'tree': lambda: Pair(1, 'b')}")
    assert load_topo(["a.py"], "pair,2,prefix=x").hosts() == ["x0", "x1"]
    assert load_topo(["a.py"], "tree,depth=1,fanout=3").hosts() == ["h1", "h2", "h3"]
    assert load_topo(["a.py,b.py"], "tree").hosts() == load_topo(["b.py"], None).hosts() == ["b0"]


@pytest.mark.parametrize(
    ("source", "topo", "cause"),
    [
        (None, "pair", "cannot read own.py: No such file"),
        (PAIR, "pear", "no topology called pear; there are linear, minimal, pair,"),
        (PAIR, "pair", "--topo pair: TypeError: .*missing 1 required positional argument: 'hosts'"),
        (PAIR, "pair,two", "own.py, line 5: TypeError"),
        ("x = 1\nprint 'hello'", "pair", "own.py, line 2: SyntaxError"),
        ("import nowhere", "pair", "own.py, line 1: ModuleNotFoundError"),
        ("exit(1)", "pair", "put its script under if __name__"),
        ("x = 1", "pair", "own.py names no topology"),
        ("topos = {'pair': dict}", "pair", "gives a dict, not a Mininet Topo"),
        ("topos = {'a': 1, 'b': 2}", None, "choose a topology with --topo: a, b"),
    ],
)
def test_a_bad_file_or_name_gets_one_line(tmp_path, source, topo, cause):
    if source:
        (tmp_path / "own.py").write_text(source)
    with pytest.raises(LabError, match=cause) as error:
        load_topo(["own.py"], topo)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda topo: topo.addLink("h1", "s1", port2=2), "two links use port 2 of s1"),
        (lambda topo: topo.addLink("h1", "s1", port2=0), "ports begin at 1"),
        (lambda topo: topo.addLink(topo.addHost("webserver-one"), "s1"), "webserver-one-eth0 is too long"),
        (lambda topo: topo.addSwitch("s2", cls=UserSwitch), "s2 is a UserSwitch"),
    ],
)
def test_a_topology_that_cannot_work_is_refused_before_it_is_built(spoil, cause):
    spoil(topo := SingleSwitchTopo(2))
    with pytest.raises(LabError, match=cause):
        build(topo, "user")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--topo=single,3", "--servers PATTERN"),
        ("--topo=single,3 --servers=h1 --k=4", "--k is for the shipped topologies"),
        ("--servers=h1", "--servers goes with --topo"),
        ("--no-border", "add --hosts 1"),
        ("--rate=ids=0", "the rate of ids must be a positive number"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, cause):
    with pytest.raises(LabError, match=cause):
        CliRunner().invoke(commands, ["run", *options.split(), "true"], catch_exceptions=False)


def test_a_catalog_is_read_and_checked_as_the_launcher_would(tmp_path):
    (tmp_path / "catalog.ini").write_text("[dump] ; mine\nmode = tap\ncommand = date +%s", encoding="utf-16")
    assert link_catalogs(tmp_path / "links", ["nat"], tmp_path) == ["nat", "dump"]
    (tmp_path / "catalog.ini").write_text("[dump]\nmode = mirror")
    with pytest.raises(LabError, match="dump: mode must be one of"):
        link_catalogs(tmp_path / "others", ["nat"], tmp_path)


def test_the_package_and_its_plugin_import_nothing_else():
    script = "import pytest, sys; known = set(sys.modules); import topologies.pytest_plugin; "
    script += "print(*sorted(set(sys.modules) - known))"
    imported = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert imported.split() == ["topologies", "topologies.pytest_plugin"]
