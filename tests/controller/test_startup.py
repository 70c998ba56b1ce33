"""The controller as a process, with no switch: its launchers, tokens, TLS and first words."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sysconfig
from pathlib import Path

import pytest

import ryu_apps
from ryu_apps.ctl.client import Client, Failure
from tests.certificates import make_certificates
from tests.controller.etcd import free_ports
from topologies.lab.errors import wait_for

BIN = Path(sysconfig.get_path("scripts"))
PACKAGE = Path(ryu_apps.__file__).parent
CONTROLLER = (BIN / "stringer-controller",)


class Host:
    def __init__(self, folder):
        self.folder, self.state = folder, folder / "state"
        self.port, openflow = free_ports()
        self.site = {
            "api": {"listen": f"127.0.0.1:{self.port}"},
            "openflow": {"listen": f"127.0.0.1:{openflow}"},
            "state_directory": "state",
        }

    def launch(self, command, **variables):
        (self.folder / "site.json").write_text(json.dumps(self.site))
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("STRINGER")}
        environment = inherited | {"STRINGER_CONFIG": str(self.folder / "site.json"), **variables}
        with (self.folder / "log").open("w") as log:
            return subprocess.Popen(command, env=environment, stderr=log, cwd=self.folder)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    @contextlib.contextmanager
    def running(self, command=CONTROLLER, **variables):
        with self.launch(command, **variables) as process:
            try:
                wait_for(lambda: "tokens are in" in self.log or process.poll() is not None, "the controller")
                assert process.poll() is None, self.log
                yield
            finally:
                process.terminate()
        assert process.returncode == 0

    def client(self, token=None, scheme="http", ca=None):
        token = token or (self.state / "token").read_text().strip()
        return Client(f"{scheme}://127.0.0.1:{self.port}", token, ca)


@pytest.fixture
def host(tmp_path):
    return Host(tmp_path)


@pytest.mark.parametrize(
    ("command", "framework", "name"),
    [
        ((BIN / "ryu-manager", "ryu_apps.stringer"), "", "Ryu"),
        ((BIN / "ryu-manager", PACKAGE / "stringer.py"), "", "Ryu"),
        (CONTROLLER, "", "Ryu"),
        (CONTROLLER, "os-ken", "os-ken"),
    ],
)
def test_each_launcher_starts_it(host, command, framework, name):
    with host.running(command, STRINGER_FRAMEWORK=framework):
        assert host.client().call("GET", "/v1/chains") == []
        assert f"Stringer on {name}" in host.log


def test_tokens_are_made_once_and_only_their_owner_can_read_them(host):
    with host.running():
        first = host.client()
    for name in ("token", "read-token"):
        assert (host.state / name).stat().st_mode & 0o777 == 0o600
    assert len(first.token) >= 32
    with host.running():
        assert first.call("GET", "/v1/chains") == []
        with pytest.raises(Failure, match="read-only"):
            host.client((host.state / "read-token").read_text().strip()).call("DELETE", "/v1/chains/x")
    assert first.token not in host.log
    with host.running(STRINGER_TOKEN="chosen"):
        assert host.client("chosen").call("GET", "/v1/chains") == []
        with pytest.raises(Failure, match="STRINGER_TOKEN"):
            first.call("GET", "/v1/chains")


def test_a_likely_slip_in_the_site_file_is_logged_once_at_the_start(host):
    host.site |= {"link_rate": "10G", "api": {"listen": f"localhost:{host.port}"}}
    with host.running():
        assert host.client().call("GET", "/v1/chains") == []
        with pytest.raises(Failure, match="does not use TLS"):
            host.client(scheme="https").call("GET", "/v1/chains")
    (line,) = (line for line in host.log.splitlines() if "10G" in line)
    assert "WARNING The site file: link_rate: " in line


def test_the_api_speaks_tls_and_outlives_clients_that_do_not(host):
    files = make_certificates(host.folder / "tls")
    host.site["api"]["tls"] = {"certificate": "tls/certificate.pem", "key": "tls/key.pem"}
    with host.running(), socket.create_connection(("127.0.0.1", host.port)):  # which says nothing
        with pytest.raises(Failure, match="cannot verify"):
            host.client(scheme="https").call("GET", "/v1/chains")
        with pytest.raises(Failure, match="STRINGER_URL"):
            host.client().call("GET", "/v1/chains")
        assert host.client(scheme="https", ca=str(files["ca"])).call("GET", "/v1/chains") == []
    assert "Traceback" not in host.log


@pytest.mark.parametrize("part", ["api", "openflow"])
def test_a_busy_port_gets_one_line(host, part):
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as other:
        host.site[part]["listen"] = f"127.0.0.1:{other.getsockname()[1]}"
        assert host.launch(CONTROLLER).wait() == 2
    assert host.log.splitlines()[-1].startswith(f"stringer: {part}.listen: cannot listen on 127.0.0.1")
    assert "Traceback" not in host.log


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_the_planner_loads_ends_it_cleanly(host, number):
    with host.launch(CONTROLLER) as process:
        wait_for(lambda: "Loading the planner" in host.log or process.poll() is not None, "the controller")
        process.send_signal(number)
    assert (process.returncode, "Traceback" in host.log) == (0, False)


def test_check_validates_the_site_file_and_starts_nothing(host):
    assert host.launch((*CONTROLLER, "--check", PACKAGE / "examples" / "site.yaml")).wait() == 0
    host.site["unmached"] = "pass"
    assert host.launch((*CONTROLLER, "--check")).wait() == 2
    (line,) = host.log.splitlines()
    assert "unmached" in line
    assert "'unmatched'" in line
    assert not host.state.exists()
