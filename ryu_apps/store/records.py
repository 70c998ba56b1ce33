"""What the controller remembers, as JSON records. Changing their form needs a new schema version."""

import ipaddress
import json
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

from ryu_apps.fabric.neighbours import Binding
from ryu_apps.flows.addresses import Addressing
from ryu_apps.model.classifier import Classifier
from ryu_apps.model.policy import Policy
from ryu_apps.model.request import ChainRequest
from ryu_apps.model.scope import Entry, Scope, Side
from ryu_apps.model.service import PATH_IDS, Instance, Service, ServicePath
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.model.wiring import Link, Port, Survey
from ryu_apps.runtime.clock import Reading
from ryu_apps.runtime.loops import paced
from ryu_apps.store.migration import upgraded
from ryu_apps.store.store import StoreError

CHAIN, IDENTITY = "chain/", "identity"
NOTHING: Mapping[str, str] = {"survey": "{}"}
"""A state that is empty on purpose, unlike a blank one."""


@dataclass(frozen=True)
class Stored:
    state: State
    addressing: Addressing
    survey: Survey
    launched: frozenset[Instance]
    """Every instance that may be running. It is stored before each start, so a crash orphans nothing."""
    clock: Reading | None = None
    bindings: Mapping[str, Binding] = field(default_factory=dict)
    restored_at: float = 0.0


class Recalled(NamedTuple):
    records: Mapping[str, str]
    memory: Stored


def new_identity(restored_at: float = 0.0) -> dict[str, str]:
    """The record that tells a store from every other. It is written once, before any switch is."""
    return {IDENTITY: json.dumps([1 + secrets.randbits(63), restored_at])}


def chains_in(stored: Mapping[str, str]) -> int:
    return sum(key.startswith(CHAIN) for key in stored)


def is_blank(stored: Mapping[str, str]) -> bool:
    """A leader writes something at once, but the links only when it has discovered a fabric."""
    return "survey" not in stored and not chains_in(stored)


def recall(stored: Mapping[str, str], site: Site, earlier: Recalled | None = None) -> Stored:
    """With `earlier`, only the chains whose records differ from those are read."""
    try:
        records = {key: json.loads(value) for key, value in stored.items() if not key.startswith(CHAIN)}
        numbers, survey = records.get("addressing", {}), records.get("survey", {})
        switches, (store_id, restored_at) = dict(numbers.get("switches", ())), records.get(IDENTITY, (0, 0))
        return Stored(
            replace(
                _chains(stored, site, earlier),
                policy=Policy.model_validate(records["policy"])
                if "policy" in records
                else Policy().amended(site.policy),
                drained=frozenset(records.get("drained", ())),
                next_path=records.get("next_path", PATH_IDS.start),
            ),
            Addressing(switches, numbers.get("vnfs", {}), numbers.get("zones", {}), store_id),
            Survey(
                labels=dict(survey.get("labels", ())),
                links=tuple(map(_link, survey.get("links", ()))),
                live_links=frozenset(map(_link, survey.get("live_links", ()))),
            ),
            frozenset(Instance(*instance) for instance in records.get("launched", ())),
            Reading(**records["clock"]) if "clock" in records else None,
            {
                name: Binding(mac, tuple(addresses), *rest)
                for name, mac, addresses, *rest in records.get("bindings", ())
            },
            restored_at,
        )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise StoreError(f"the stored state is damaged ({error!r:.200}): restore it from a backup") from error


def _chains(stored: Mapping[str, str], site: Site, earlier: Recalled | None) -> State:
    known, state = (earlier.records, earlier.memory.state) if earlier else ({}, State())
    names = [key.removeprefix(CHAIN) for key in stored if key.startswith(CHAIN)]
    changed = {
        name: _service(json.loads(stored[CHAIN + name]), site)
        for name in paced([name for name in names if stored[CHAIN + name] != known.get(CHAIN + name)])
    }
    state = state.updated({**dict.fromkeys(state.services.keys() - set(names)), **changed})
    # A chain that was deleted and added again has moved to the end.
    return state if list(state.services) == names else State().updated({n: state.services[n] for n in names})


def changes(old: Stored, new: Stored) -> dict[str, str | None]:
    """The records that differ, as a store's `commit` takes them."""
    was, state = old.state, new.state
    records: dict[str, str | None] = {
        CHAIN + name: json.dumps(_record(state.services[name])) if name in state.services else None
        for name in paced(state.changed_since(was))
    }
    if state.policy != was.policy:
        records["policy"] = state.policy.model_dump_json()
    if state.drained != was.drained:
        records["drained"] = json.dumps(sorted(state.drained))
    if state.next_path != was.next_path:
        records["next_path"] = json.dumps(state.next_path)
    if new.addressing != old.addressing:
        numbers = new.addressing
        records["addressing"] = json.dumps(
            {"switches": list(numbers.switches.items()), "vnfs": numbers.vnfs, "zones": numbers.zones}
        )
    survey, known = new.survey, old.survey
    if (survey.labels, survey.links, survey.live_links) != (known.labels, known.links, known.live_links):
        live = [link for link in survey.links if link in survey.live_links]
        records["survey"] = json.dumps(
            {"labels": list(survey.labels.items()), "links": survey.links, "live_links": live}
        )
    if new.launched != old.launched:
        records["launched"] = json.dumps(sorted(new.launched))
    if new.bindings != old.bindings:
        records["bindings"] = json.dumps([(name, *binding) for name, binding in new.bindings.items()])
    if new.clock:
        records["clock"] = json.dumps(new.clock._asdict())
    return records


def _record(service: Service) -> dict[str, Any]:
    return {
        "request": service.request.model_dump(mode="json", exclude_defaults=True),
        "number": service.number,
        "entries": service.scope and list(map(_entry_record, service.scope.entries)),
        "heights": service.heights,
        "paths": list(map(vars, service.paths)),
        "waiting": service.waiting,
        "demand": service.demand,
        "full": service.full,
    }


def _entry_record(entry: Entry) -> list[Any]:
    sides = [(sorted(side.names), str(side.prefix), side.foreign) for side in entry.sides]
    return [entry.classifier, sides, entry.reversible, entry.both_versions]


def _service(record: dict[str, Any], site: Site) -> Service:
    if "heights" not in record:
        record = upgraded(record, site)
    request = ChainRequest.model_validate(record["request"])
    return Service(
        request=request,
        declared=request.to_chain(site.packet_size),
        number=record["number"],
        scope=record["entries"] and Scope(tuple(map(_entry, record["entries"]))),
        heights=tuple(record["heights"]),
        paths=tuple(map(_path, record["paths"])),
        waiting=record["waiting"],
        demand=record["demand"],
        full=record["full"],
    )


def _entry(record: list[Any]) -> Entry:
    ranges, sides, reversible, both_versions = record
    ingress, egress = (_side(tuple(names), *rest) for names, *rest in sides)
    return Entry(
        Classifier(*((low, high) for low, high in ranges)), (ingress, egress), reversible, both_versions
    )


@lru_cache(maxsize=1024)
def _side(names: tuple[str, ...], prefix: str, foreign: bool) -> Side:
    """Many chains have the same side, and share one object."""
    return Side(frozenset(names), ipaddress.ip_network(prefix), foreign)


def _path(record: dict[str, Any]) -> ServicePath:
    record["steps"] = tuple(Instance(*step) for step in record["steps"])
    for key in ("defaults", "takes_over"):
        record[key] = tuple(map(tuple, record[key]))
    return ServicePath(**record)


def _link(record: list[list[int]]) -> Link:
    return Port(*record[0]), Port(*record[1])
