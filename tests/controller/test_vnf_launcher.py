"""What `stringer-vnf` accepts. The Mininet tests start the instances."""

import subprocess
import sys

import pytest

from topologies.vnf import records
from topologies.vnf.entries import fill, look_up
from topologies.vnf.shell import exec_last_command, strict
from topologies.vnf.system import LaunchError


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
        (b"[dpi]\nmode = tap", "needs a command or an image"),
        (b"[dpi]\nmode = bridge\nruleset = x", "and no ruleset"),
        (b"[dpi]\nmode = router\ncommand = x\noptions = -t", "only for a VNF with an image"),
        (b"[dpi]\nmode = tap\nimage = x\nengine = lxc", "engine must be podman or docker"),
        (b"[dpi]\nmode = router\ncommand = true\niptables -F", "indent it"),
        (b"[dpi]\nmode = router\ncommand = true\nsysctl -w a=1", "indent it"),
        (b"[dpi]\nmode = bridge\ncommand = x\nready =", "ready needs a command"),
        (b"[dpi]\nmode = bridge\ncommand = x\nready_timeout = 1m", "whole number of seconds"),
        (b"[dpi]\nmode = process\ncommand = x\nready = true", "and no ready"),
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
    valid = [word for word in valid if not word.startswith(argument.partition("=")[0])]
    done = subprocess.run(
        [sys.executable, "-m", "topologies.vnf.launcher", *valid, argument], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert done.stderr.startswith(f"stringer-vnf: {argument.partition('=')[0]}: ")


def test_a_semicolon_in_a_shell_command_is_no_comment(tmp_path):
    text = "[fw]\nmode = router ; a comment\ncommand = one ; two\n  three # for the shell\n"
    (tmp_path / "catalog.ini").write_text(text)
    assert look_up("fw", tmp_path) == {"mode": "router", "command": "one ; two\nthree # for the shell"}


def test_only_a_name_in_braces_is_a_variable():
    others = "dport {22,80} { policy drop; } ${HOME} %{http_code} {}"
    assert fill(f"{{rate}} {{catalog}} {others}", {"rate": "5", "catalog": "/a b"}) == f"5 '/a b' {others}"
    with pytest.raises(LaunchError, match="needs --set rate=VALUE"):
        fill("dpi {rate}", {})


def test_the_log_is_bounded_and_keeps_the_end(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "RECORDS", tmp_path)
    instance = records.Instance("02:00:00:00:00:01")
    for chunk in [b"x" * 60_000 + b"\n"] * 40 + [b"\x1b[31mthe end\xff\n\n"]:
        instance.append_output(chunk)
    assert 256 << 10 < sum(file.stat().st_size for file in tmp_path.iterdir()) + 60_000 < 600 << 10
    line = instance.with_last_output("it exited")
    assert line.endswith("x | the end\N{REPLACEMENT CHARACTER}")
    assert len(line.encode()) < 250


def test_a_catalog_is_a_folder(tmp_path):
    (tmp_path / "catalog.ini").touch()
    with pytest.raises(LaunchError, match="name the folder"):
        look_up("dpi", tmp_path / "catalog.ini")


GONE = "while [ -e /proc/$! ]; do env true; done"


@pytest.mark.parametrize(
    ("script", "status", "printed"),
    [
        ("sh -c 'exit 2' && echo a\necho b", 2, ""),
        ("echo a &&\nfalse &&\necho b\necho c", 1, "a\n"),
        ("false && echo a || true\n\n# it's a comment\necho b", 0, "b\n"),
        ("true && cat <<END\na\nEND\necho 'b\nc' \\\nd", 0, "a\nb\nc d\n"),
        ("for x in a b\ndo\ncase $x in\na) true && echo $x ;;\nesac\ndone\necho c", 0, "a\nc\n"),
        ("set +e\nfalse && echo a\necho $?", 0, "1\n"),
        (f"no-such-program &\n{GONE}\necho a", 127, ""),
        (f"false &\n{GONE}\nexec echo a", 1, ""),
        (f"trap 'kill $!' TERM\nfalse &\n# wait for it\n{GONE}\necho a", 1, ""),
        ("true &\n(exit 3) &\nwait\necho a", 3, ""),
        (f"sleep 60 &\nkill $!\n{GONE}\necho a", 0, "a\n"),
        (f"false &\n{GONE}\nwait $! || true\nenv true\necho a", 0, "a\n"),
        (f"false &\n{GONE}", 1, ""),
        (f"set -u\nIFS=,\necho 'a&b'\ntrue &\ntrue &\n{GONE}\necho 'a&b'", 0, "a&b\na&b\n"),
        ("status=a job=b\ntrue &\necho $status $job", 0, "a b\n"),
        (f"true &\n{GONE}\necho a 2>&1", 0, "a\n"),
        ("true &\nwait\nenv true\necho a", 0, "a\n"),
        ("true && echo a\necho 'b", 2, "a\n"),
    ],
)
@pytest.mark.parametrize("shell", ["sh", "bash"])
def test_a_command_ends_at_the_first_line_that_fails(shell, script, status, printed):
    done = subprocess.run([shell, "-ec", strict(script)], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout) == (status, printed)


def test_a_semicolon_in_a_ready_check_is_no_comment(tmp_path):
    (tmp_path / "catalog.ini").write_text("[fw]\nmode = router\ncommand = x\nready = one ; two\n")
    assert look_up("fw", tmp_path)["ready"] == "one ; two"


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("ips -i inside", "exec ips -i inside"),
        ("load\n./ips 'a; b' >log 2>&1 # c; d\n", "load\nexec ./ips 'a; b' >log 2>&1 # c; d"),
        ("load; check &&\nips \\\n--fast", "load; check &&\nexec ips \\\n--fast"),
    ],
)
def test_a_plain_last_command_replaces_the_shell(script, expected):
    assert exec_last_command(script) == expected


@pytest.mark.parametrize(
    "script",
    [
        "load; exec ips",
        "load; cd /",
        "ips | logger",
        "ips || true",
        "LEVEL=1 ips",
        "load &\nips",
        "trap flush EXIT\nips",
        "ips() { true; }\nips",
        ". ./functions; ips",
        "for family in 4 6; do flush; load\ndone",
        "if true; then load; ips; fi",
        'echo "$(echo "a; load b")"',
        "nft -f - <<END\nflush ruleset\nEND",
    ],
)
def test_any_other_script_keeps_its_shell(script):
    assert exec_last_command(script) == script
