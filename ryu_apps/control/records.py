"""What the controller remembers, as JSON records. Changing their form needs a new schema version."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from ryu_apps.chains.request import ChainRequest
from ryu_apps.chains.service import Instance, Service, ServicePath
from ryu_apps.control.state import State
from ryu_apps.control.store import Store, StoreError
from ryu_apps.fabric.wiring import Link, Port, Survey
from ryu_apps.policy import Policy
from ryu_apps.site_file import Site
from ryu_apps.steering.addresses import PATH_IDS, Addressing

CHAIN = "chain/"


@dataclass(frozen=True)
class Memory:
    state: State
    addressing: Addressing
    survey: Survey
    launched: frozenset[Instance]


def recall(store: Store, site: Site) -> Memory:
    try:
        records = {key: json.loads(value) for key, value in store.load().items()}
        services = [_service(record, site) for key, record in records.items() if key.startswith(CHAIN)]
        numbers, survey = records.get("addressing", {}), records.get("survey", {})
        return Memory(
            State(
                services={service.request.name: service for service in services},
                policy=Policy.model_validate(records["policy"])
                if "policy" in records
                else Policy().amended(site.policy),
                drained=frozenset(records.get("drained", ())),
                next_path=records.get("next_path", PATH_IDS.start),
            ),
            Addressing(dict(numbers.get("switches", ())), numbers.get("vnfs", {})),
            Survey(
                labels=dict(survey.get("labels", ())),
                links=tuple(map(_link, survey.get("links", ()))),
                live_links=frozenset(map(_link, survey.get("live_links", ()))),
            ),
            frozenset(Instance(*instance) for instance in records.get("launched", ())),
        )
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise StoreError(f"the stored state is damaged ({error!r:.200}): restore it from a backup") from error


def save_state(store: Store, old: State, new: State) -> None:
    """Write the records that differ."""
    changes: dict[str, str | None] = {
        CHAIN + name: None for name in old.services.keys() - new.services.keys()
    }
    for name, service in new.services.items():
        if service is not old.services.get(name):
            changes[CHAIN + name] = json.dumps(_record(service))
    if new.policy != old.policy:
        changes["policy"] = new.policy.model_dump_json()
    if new.drained != old.drained:
        changes["drained"] = json.dumps(sorted(new.drained))
    if new.next_path != old.next_path:
        changes["next_path"] = json.dumps(new.next_path)
    if changes:
        store.commit(changes)


def save_addressing(store: Store, addressing: Addressing) -> None:
    store.commit(
        {"addressing": json.dumps({"switches": list(addressing.switches.items()), "vnfs": addressing.vnfs})}
    )


def save_survey(store: Store, survey: Survey) -> None:
    record = {
        "labels": list(survey.labels.items()),
        "links": survey.links,
        "live_links": sorted(survey.live_links),
    }
    store.commit({"survey": json.dumps(record)})


def save_launched(store: Store, launched: Iterable[Instance]) -> None:
    store.commit({"launched": json.dumps(sorted(launched))})


def _record(service: Service) -> dict[str, Any]:
    return {
        "request": service.request.model_dump(mode="json", exclude_defaults=True),
        "number": service.number,
        "within": sorted(service.within),
        "height": service.height,
        "paths": [asdict(path) for path in service.paths],
        "waiting": service.waiting,
        "demand": service.demand,
        "full": service.full,
    }


def _service(record: dict[str, Any], site: Site) -> Service:
    request = ChainRequest.model_validate(record["request"])
    return Service(
        request=request,
        declared=request.to_chain(site.packet_size),
        number=record["number"],
        within=frozenset(record["within"]),
        height=record["height"],
        paths=tuple(map(_path, record["paths"])),
        waiting=record["waiting"],
        demand=record["demand"],
        full=record.get("full", False),
    )


def _path(record: dict[str, Any]) -> ServicePath:
    record.pop("highest_share", None)  # in version 1
    record["steps"] = tuple(Instance(*step) for step in record["steps"])
    return ServicePath(**record)


def _link(record: list[list[int]]) -> Link:
    return Port(*record[0]), Port(*record[1])
