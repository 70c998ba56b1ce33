"""A pytest fixture. Every project loads this plugin, so Mininet is imported only when a test uses it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from topologies.attachment import Stringer

__all__ = ["attach_stringer"]


@pytest.fixture
def attach_stringer() -> Iterator[Callable[..., Stringer]]:
    """`topologies.attach`, undone after the test. Given a `Topo`, it also starts and stops the network."""
    from mininet.topo import Topo

    from topologies.attachment import attach
    from topologies.lab.datapaths import choose_datapath
    from topologies.lab.errors import require_prerequisites
    from topologies.lab.network import build

    def show_log(stringer: Stringer) -> None:
        with contextlib.suppress(FileNotFoundError):  # the test has closed it
            print(stringer.log.read_text(errors="replace"))

    with contextlib.ExitStack() as stack:

        def attach_for_test(net: Any, *arguments: Any, **options: Any) -> Stringer:
            if isinstance(net, Topo):
                require_prerequisites()
                net = build(net, choose_datapath("auto"))
                stack.callback(lambda: net.stop() if net.switches[0].shell else None)
            stringer = stack.enter_context(attach(net, *arguments, **options))
            stack.callback(show_log, stringer)
            return stringer

        yield attach_for_test
