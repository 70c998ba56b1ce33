"""From the site file to a running controller."""

import os
import resource
import signal
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import eventlet
from eventlet import tpool

import stringer_engine
from ryu_apps import listeners, stock_apps
from ryu_apps.api.access import Tokens, load_tokens
from ryu_apps.api.app import create_app
from ryu_apps.cluster.member import Member
from ryu_apps.cluster.node import Node, Standalone
from ryu_apps.cluster.roster import Peer
from ryu_apps.cluster.tokens import SharedTokens
from ryu_apps.model.site_file import Site, read_site, site_path, state_directory
from ryu_apps.openflow import framework
from ryu_apps.reconcile.controller import Controller
from ryu_apps.reconcile.reloading import log_doubts
from ryu_apps.runtime.clock import Clock
from ryu_apps.runtime.collector import Collector, tune_memory
from ryu_apps.runtime.errors import NotReady, Refused
from ryu_apps.runtime.journal import log
from ryu_apps.runtime.loops import Loop
from ryu_apps.store.etcd import Etcd
from ryu_apps.store.records import IDENTITY, new_identity
from ryu_apps.store.store import STATE_FILE, SqliteStore
from stringer_engine import Problem, Switch, solve
from stringer_engine.errors import InputError, InputWarning


def start_or_exit() -> Node:
    try:
        return _start()
    except (InputError, Refused) as error:
        print(f"stringer: {error}", file=sys.stderr)
        sys.exit(2)


def _start() -> Node:
    hangups: list[None] = []
    signal.signal(signal.SIGHUP, lambda *_: hangups.append(None))
    _stop_at_signal(None)
    stock_apps.refuse_clashes()
    framework.speak_only_own_version()
    tune_memory()
    path = site_path()
    # The site's doubts go to the log, and a plan in force names what is gone as a matter of course.
    warnings.simplefilter("ignore", InputWarning)
    site = read_site(path)
    log_doubts(site)
    api_tls = listeners.tls_context(site.api.tls, path, "api.tls")
    switch_tls = listeners.tls_context(site.openflow.tls, path, "openflow.tls")
    from_flags = framework.take_over_listening(tls=bool(switch_tls))
    switch_address = site.openflow.listen or from_flags
    stock_apps.part_web_ports(site.api.listen)
    api_socket = listeners.listen(site.api.listen, "api.listen")
    switch_socket = listeners.listen(switch_address, "openflow.listen")
    directory = _state_directory(site, path)
    _load_planner(directory)
    node, tokens = (_member if site.etcd else _standalone)(site, path, directory)
    app = create_app(node, tokens)

    # Every switch and every HTTP client takes a descriptor.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))
    collector = Collector(
        workload=lambda: sum(node.controller.dataplane.rule_counts().values()) if node.controller else 0,
        is_starting=lambda: not (node.controller and node.controller.reconciler.deployment),
        is_quiet=lambda: not (node.controller and node.controller.provisioner.jobs),
        is_urgent=lambda: bool(node.controller and node.controller.monitor.has_just_changed),
    )
    node.loops.add(Loop("young garbage", collector.sweep_young, 0.2))
    node.loops.add(Loop("old garbage", collector.sweep_all, 10))
    tpool.QUIET = True  # or it prints every exception that it passes on, such as a refused request
    # The planner's thread gives the interpreter back this soon after OpenFlow has asked for it.
    sys.setswitchinterval(0.0005)
    _stop_at_signal(node)
    node.loops.add(Loop("reload", partial(_reload, node, hangups), 0.1))
    eventlet.spawn_n(listeners.serve_http, api_socket, api_tls, app)
    eventlet.spawn_n(listeners.serve_openflow, switch_socket, switch_tls, framework.serve_switch)
    node.start()
    log.info(
        "Stringer on %s: OpenFlow at %s:%d, API at %s:%d", framework.NAME, *switch_address, *site.api.listen
    )
    log.info(
        "%s are in %s", "The state is in etcd, and tokens" if site.etcd else "State and tokens", directory
    )
    if path is None:
        log.warning("STRINGER_CONFIG names no site file, so this controller will only discover the wiring")
    return node


def _standalone(site: Site, path: Path | None, directory: Path) -> tuple[Node, Tokens]:
    store = SqliteStore(directory / STATE_FILE)
    if IDENTITY not in store.load():
        store.commit(new_identity())
    return Standalone(Controller(site, path, store, Clock())), load_tokens(directory)


def _member(site: Site, path: Path | None, directory: Path) -> tuple[Node, Tokens]:
    assert site.etcd
    etcd, own = Etcd(site.etcd, path), load_tokens(directory)
    shared = SharedTokens(directory, Peer.at(site).name, own.full, own.read_only)
    return Member(site, path, etcd, shared), replace(own, others=shared.digests)


def _reload(node: Node, hangups: list[None]) -> None:
    """A SIGHUP that comes before the fabric has been discovered takes effect then."""
    if hangups:
        hangups.clear()
        try:
            node.reload()
        except NotReady:
            if node.site.endpoint:
                hangups.append(None)
            else:
                node.journal.note("failure", "A controller that began with no endpoints needs a restart")
        except (InputError, Refused) as error:
            node.journal.note("failure", f"Reloading the site file failed: {error}")


def _load_planner(directory: Path) -> None:
    """The first plan loads the engine's kernel, and may have to compile it. No repair may wait for it."""
    if not os.access(Path(stringer_engine.__file__).parent, os.W_OK):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(directory / "kernel"))
    log.info("Loading the planner")
    solve(Problem((Switch("root", 1),), (), (), ()), time_limit=0, progress=log.info)


def _state_directory(site: Site, site_file: Path | None) -> Path:
    directory = state_directory(site, site_file)
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError.at("state_directory", f"cannot make {directory}: {error.strerror}") from error
    return directory


def _stop_at_signal(node: Node | None) -> None:
    """One of several controllers first hands the lead over, unless a second signal comes."""

    def stop(*_: object) -> None:
        if not isinstance(node, Member) or node.is_leaving:
            os._exit(0)
        node.is_leaving = True
        eventlet.spawn(node.hand_over).link(lambda _: os._exit(0))

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
