"""What `stringer-vnf` accepts. The Mininet tests start the instances."""

import subprocess
import sys

import pytest

from topologies.vnf.launcher import LaunchError, look_up


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_catalog_reads_as_editors_save_it(tmp_path, encoding):
    text = "[dpi]\r\nMode = Process  # in user space\r\ncommand = dpi\N{NO-BREAK SPACE}--fast\r\n"
    (tmp_path / "catalog.ini").write_bytes(text.encode(encoding))
    assert look_up("dpi", tmp_path) == {"mode": "process", "command": "dpi --fast"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "no VNF called dpi"),
        (b"[dpi]\nmode = bridged", "mode must be one of"),
        (b"[dpi]\nmode = process\ncommand =", "needs a command"),
        (b"[dpi]\nmode = routed\nrulset = x", "takes a ruleset, and no rulset"),
        (b"[dpi]\n[dpi]", "already exists"),
        (b"# caf\xe9\n", "save it as UTF-8"),
    ],
)
def test_a_fault_in_a_catalog_is_named(tmp_path, text, cause):
    (tmp_path / "catalog.ini").write_bytes(text)
    with pytest.raises(LaunchError, match=cause):
        look_up("dpi", tmp_path)


@pytest.mark.parametrize("argument", ["--interface=eth0\nlink", "--address=x", "--set=a=1;b"])
def test_an_argument_that_would_become_script_text_is_refused(argument):
    valid = ["stop", "ids", "--interface=none0", "--address=02:00:00:00:00:01"]
    done = subprocess.run(
        [sys.executable, "-m", "topologies.vnf.launcher", *valid, argument], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert done.stderr.startswith(f"stringer-vnf: {argument.partition('=')[0]}: ")
