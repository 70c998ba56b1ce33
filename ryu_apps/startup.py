"""From the site file to a running controller."""

import os
import resource
import signal
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import NoReturn

import eventlet
from eventlet import tpool

import stringer_engine
from ryu_apps import listeners, stock_apps
from ryu_apps.api.access import load_tokens
from ryu_apps.api.app import create_app
from ryu_apps.config.site_file import Site, beside, read_site, site_path
from ryu_apps.control.controller import Controller
from ryu_apps.control.reloading import log_doubts
from ryu_apps.openflow import framework
from ryu_apps.runtime.clock import Clock
from ryu_apps.runtime.collector import Collector, tune_memory
from ryu_apps.runtime.errors import NotReady, Refused
from ryu_apps.runtime.journal import log
from ryu_apps.runtime.loops import Loop
from ryu_apps.storage.store import SqliteStore
from stringer_engine import Layout, Problem, Switch, replan
from stringer_engine.reading import InputError, InputWarning


def start_or_exit() -> Controller:
    try:
        return _start()
    except (InputError, Refused) as error:
        print(f"stringer: {error}", file=sys.stderr)
        sys.exit(2)


def _start() -> Controller:
    hangups: list[None] = []
    signal.signal(signal.SIGHUP, lambda *_: hangups.append(None))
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
    controller = Controller(site, path, SqliteStore(directory / "state.sqlite"), Clock())
    app = create_app(controller, load_tokens(directory))

    # Every switch and every HTTP client takes a descriptor.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))
    collector = Collector(
        workload=lambda: controller.enforcer.rule_total,
        is_starting=lambda: not controller.reconciler.is_discovered,
        is_quiet=lambda: controller.reconciler.is_quiet,
        is_urgent=lambda: controller.watch.has_just_changed,
    )
    controller.loops.add(Loop("young garbage", collector.sweep_young, 0.2))
    controller.loops.add(Loop("old garbage", collector.sweep_all, 10))
    tpool.QUIET = True  # or it prints every exception that it passes on, such as a refused request
    # The planner's thread gives the interpreter back this soon after OpenFlow has asked for it.
    sys.setswitchinterval(0.0005)
    signal.signal(signal.SIGINT, _stop)
    signal.signal(signal.SIGTERM, _stop)
    controller.loops.add(Loop("reload", partial(_reload, controller, hangups), 0.1))
    eventlet.spawn_n(listeners.serve_http, api_socket, api_tls, app)
    eventlet.spawn_n(listeners.serve_openflow, switch_socket, switch_tls, framework.serve_switch)
    controller.start()
    log.info(
        "Stringer on %s: OpenFlow at %s:%d, API at %s:%d", framework.NAME, *switch_address, *site.api.listen
    )
    log.info("State and tokens are in %s", directory)
    if path is None:
        log.warning("STRINGER_CONFIG names no site file, so this controller will only discover the wiring")
    return controller


def _reload(controller: Controller, hangups: list[None]) -> None:
    """A SIGHUP that comes before the fabric has been discovered takes effect then."""
    if hangups:
        hangups.clear()
        try:
            controller.reload()
        except NotReady:
            if controller.site.endpoint:
                hangups.append(None)
            else:
                controller.journal.note(
                    "failure", "A controller that began with no endpoints needs a restart"
                )
        except (InputError, Refused) as error:
            controller.journal.note("failure", f"Reloading the site file failed: {error}")


def _load_planner(state_directory: Path) -> None:
    """The first plan loads the engine's kernel, and may have to compile it. No repair may wait for it."""
    if not os.access(Path(stringer_engine.__file__).parent, os.W_OK):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(state_directory / "kernel"))
    log.info("Loading the planner; the first time after an installation this takes half a minute")
    replan(Problem((Switch("root", 1),), (), (), ()), Layout())


def _state_directory(site: Site, site_file: Path | None) -> Path:
    default = os.environ.get("STATE_DIRECTORY") or Path.home() / ".local/state/stringer"
    directory = beside(site_file, site.state_directory) if site.state_directory else Path(default)
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError.at("state_directory", f"cannot make {directory}: {error.strerror}") from error
    return directory


def _stop(_signal: int, _frame: object) -> NoReturn:
    """Nothing to wind down: the switches and VNFs carry on, and all that was acknowledged is stored."""
    os._exit(0)
