import contextlib
import os
from pathlib import Path

import pytest

from topologies.lab.errors import LabError, require_prerequisites
from topologies.lab.held import held_lab


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent == Path(__file__).parent:
            item.add_marker(pytest.mark.xdist_group("lab"))
    # These then run before the session's lab is up. In an emulated guest, two labs at once are slow.
    items.sort(key=lambda item: "shared_lab_with_hosts" not in item.fixturenames)


@pytest.fixture(scope="session", autouse=True)
def prerequisites():
    try:
        require_prerequisites()
    except LabError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"The Mininet tests cannot run: {error}")


@contextlib.contextmanager
def quiet_lab(*options):
    """A lab whose plan changes only when the test asks."""
    with held_lab(*options) as lab:
        lab.call("PUT", "/v1/policy", {"optimize": False})
        yield lab


@contextlib.contextmanager
def watching_log(lab):
    starts = {seat.log: seat.log.stat().st_size for seat in lab.seats}
    yield
    written = "".join(log.read_bytes()[start:].decode() for log, start in starts.items())
    print(written)
    assert "Traceback" not in written


@pytest.fixture(scope="session")
def shared_lab():
    with quiet_lab("--shuffle=7") as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    """A k=4 fat-tree with no chains, shared by the tests."""
    policy = shared_lab.get("policy")
    with watching_log(shared_lab):
        yield shared_lab
        shared_lab.call("PUT", "/v1/chains?prune=true", [])
        shared_lab.call("PUT", "/v1/policy", policy)


@pytest.fixture
def new_lab():
    """Makes a lab that the test may damage."""
    with contextlib.ExitStack() as stack:

        def make(*options):
            lab = stack.enter_context(quiet_lab(*options))
            stack.enter_context(watching_log(lab))
            return lab

        yield make


@pytest.fixture(scope="module")
def shared_lab_with_hosts():
    with quiet_lab("--hosts=2", "--shuffle=5") as lab:
        yield lab


@pytest.fixture
def lab_with_hosts(shared_lab_with_hosts):
    """As `lab`, with two hosts on each rack. The test may edit the site file."""
    lab, site = shared_lab_with_hosts, shared_lab_with_hosts.site_file.read_text()
    with watching_log(lab):
        yield lab
        lab.call("PUT", "/v1/chains?prune=true", [])
        if lab.site_file.read_text() != site:
            lab.site_file.write_text(site)
            lab.call("POST", "/v1/reload")
