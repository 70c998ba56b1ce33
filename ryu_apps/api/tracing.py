"""What would become of a new connection's first packet."""

from collections.abc import Sequence

from ryu_apps.api import schemas
from ryu_apps.api.schemas import PathShare, Trace
from ryu_apps.model.classifier import FORWARD, REVERSE
from ryu_apps.model.fate import Fate, Packet, fate_of, owner_of
from ryu_apps.model.request import Match
from ryu_apps.reconcile.health import Health
from ryu_apps.reconcile.snapshot import Snapshot
from stringer_engine.errors import InputError, unknown


def trace(asked: schemas.Packet, now: Snapshot) -> Trace:
    if asked.ingress and asked.ingress not in now.fabric.site.endpoint:
        raise InputError.at("ingress", unknown("endpoint", asked.ingress, now.fabric.site.endpoint))
    sender, fate = _opening(asked, now)
    if fate.dropped and (chain := _answered_chain(asked, now)):
        hint = f"only as an answer, on a connection that the other end has opened, does it take {chain}"
        fate = fate._replace(dropped=f"{fate.dropped}; {hint}")
    reply = _with_health(sender, fate, now)
    others = (name for name in _senders(asked, now) if name != sender)
    return reply.model_copy(update={"other_ingress": next(others, None)})


def _senders(asked: schemas.Packet, now: Snapshot) -> Sequence[str]:
    """The endpoints that the packet may come from."""
    site = now.fabric.site
    if sender := asked.ingress or owner_of(asked.source, site, now.macs):
        return [sender] if sender in site.endpoint else []
    return site.default_owners


def _opening(asked: schemas.Packet, now: Snapshot) -> tuple[str | None, Fate]:
    """The packet's sender and its fate."""
    site, macs = now.fabric.site, now.macs
    if not (senders := _senders(asked, now)):
        return None, Fate(dropped=f"no endpoint has {asked.source}; give ingress if one sends from it")

    (header,) = Match.model_construct(
        ethertype=f"IPv{asked.source.version}", protocol=asked.protocol
    ).classifiers
    rest = header.protocol[0], asked.source, asked.destination, asked.source_port, asked.destination_port
    chains = now.state.services.values()
    fates = {sender: fate_of(Packet(sender, *rest), site, chains, macs) for sender in senders}
    # Either gateway may send from an unlisted address, so prefer the one that has a chain for the packet.
    sender = min(fates, key=lambda name: (not fates[name].chain, fates[name].direction))
    return sender, fates[sender]


def _answered_chain(asked: schemas.Packet, now: Snapshot) -> str | None:
    """The symmetric chain of the connection that this packet could be an answer on."""
    mirrored = {
        "source": asked.destination,
        "destination": asked.source,
        "source_port": asked.destination_port,
        "destination_port": asked.source_port,
        "ingress": None,
    }
    _, fate = _opening(asked.model_copy(update=mirrored), now)
    is_answer = fate.chain and fate.chain.request.symmetric and asked.ingress in (None, fate.receiver)
    return fate.chain.request.name if fate.chain and is_answer else None


def _with_health(sender: str | None, fate: Fate, now: Snapshot) -> Trace:
    """A chain does what it should only while it has a working path, and room for another connection."""
    reply = _reply(sender, fate)
    if not (service := fate.chain):
        return reply
    health = Health(now)
    open_paths = health.open_paths(service)
    if service.full or not (open_paths or service.request.fail_open):
        return reply.model_copy(update={"verdict": "dropped", "reason": health.of(service).reason})
    if not open_paths:
        return reply.model_copy(update={"verdict": "passed"})
    total = sum(path.share for path in open_paths) if len(open_paths) < len(service.active) else 1
    order = -1 if fate.direction == REVERSE else 1
    paths = [PathShare(servers=list(path.servers[::order]), share=path.share / total) for path in open_paths]
    return reply.model_copy(update={"paths": paths})


def _reply(sender: str | None, fate: Fate) -> Trace:
    is_dropped = fate.dropped and not fate.copies
    return Trace(
        verdict="dropped" if is_dropped else "steered" if fate.vnfs else "passed",
        chain=fate.chain.request.name if fate.chain else None,
        direction=("forward" if fate.direction == FORWARD else "reverse") if fate.chain else None,
        vnfs=list(fate.vnfs),
        paths=[],
        ingress=sender,
        egress=fate.receiver,
        reason=fate.dropped if is_dropped else None,
        copies=sorted(fate.copies),
    )
