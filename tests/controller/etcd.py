"""Real etcd for the tests, on loopback."""

import contextlib
import os
import shutil
import socket
import subprocess

import pytest

from ryu_apps.model.etcd import EtcdSettings
from ryu_apps.store.etcd import Etcd
from ryu_apps.store.etcd_store import GENERATION, EtcdStore
from topologies.lab.errors import wait_for
from topologies.lab.etcd import EtcdCluster

QUICK_START = ("--heartbeat-interval=10", "--election-timeout=100")


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        return one.getsockname()[1], other.getsockname()[1]


@contextlib.contextmanager
def running_etcd(folder, *options, scheme="http"):
    """Yields the URL of its one member."""
    if not shutil.which("etcd"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("etcd is not installed")
    cluster = EtcdCluster(folder, [free_ports()], options=(*QUICK_START, *options), scheme=scheme)
    with cluster.start(0) as process:
        try:
            log = cluster.pid_file(0).with_suffix(".log")
            wait_for(lambda: "serving " in log.read_text() or process.poll() is not None, "etcd")
            assert process.poll() is None, log.read_text()
            yield cluster.endpoints()[0]
        finally:
            process.kill()


def etcdctl(url, *words):
    return subprocess.run(("etcdctl", f"--endpoints={url}", *words), check=True, capture_output=True).stdout


def client(url, **settings):
    return Etcd(EtcdSettings(endpoints=url, **settings), None)


def take_lead(store, etcd):
    store.load()
    store.generation = int(etcd.read(etcd.get(GENERATION), seconds=9).value(0) or 0) + 1
    etcd.transact([], [etcd.put(GENERATION, b"%d" % store.generation)], seconds=9)
    return store


def leading_store(etcd):
    return take_lead(EtcdStore(etcd), etcd)
