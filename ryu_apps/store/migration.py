"""A chain's record of versions 1 to 4, in today's form.

Versions 1 to 3 took a field that was left out to mean one endpoint, and IPv4. It now means anything. So the
request is rewritten to say what it covered, and an upgrade opens nothing that was closed.
"""

import ipaddress
from typing import Any

from ryu_apps.model.attachments import GATEWAYS
from ryu_apps.model.site_file import Site

PATH_FIELDS = ("id", "steps", "share", "phase", "since", "issued", "outdated", "unwanted", "limit_from")


def upgraded(record: dict[str, Any], site: Site) -> dict[str, Any]:
    """Before version 4 it has no entries. The controller works them out, as after a new site file."""
    if "entries" in record:
        heights = [height for _enclosing, height in record["ranks"]]
        return record | {"heights": heights if any(heights) else []}
    request = record["request"]
    ingress, egress = _ends(record, site)
    match = request["match"]
    match = list(map(_in_one_version, match)) if isinstance(match, list) else _in_one_version(match)
    return record | {
        "request": request | {"match": match, "ingress": ingress, "egress": egress},
        "entries": None,
        "heights": [],
        "paths": list(map(_path, record["paths"])),
        "full": False,
    }


def _ends(record: dict[str, Any], site: Site) -> list[str]:
    if "scope" not in record:  # There were only the gateways at first.
        return list(GATEWAYS)
    if record["scope"]:
        return list(record["scope"][0 if "ranks" in record else 1])
    # The chain was waiting for an endpoint, so these are the ones that it would have taken.
    request, ends = record["request"], []
    match = request["match"][0] if isinstance(request["match"], list) else request["match"]
    for field, side, gateway in zip(("ingress", "egress"), ("source", "destination"), GATEWAYS, strict=True):
        prefix = match.get(f"{side}_ip_prefix")
        holder = site.owners.holder(ipaddress.ip_network(prefix)) if prefix else None
        ends.append(request.get(field) or (holder if holder and holder in site.endpoint else gateway))
    return ends


def _in_one_version(match: dict[str, Any]) -> dict[str, Any]:
    says_which = match.keys() & {"ethertype", "source_ip_prefix", "destination_ip_prefix"}
    return match if says_which or match.get("protocol") == "icmpv6" else {"ethertype": "IPv4", **match}


def _path(record: dict[str, Any]) -> dict[str, Any]:
    path = {field: record[field] for field in PATH_FIELDS if field in record}
    if path["phase"] == "replying":  # Its connections were being classified again.
        path |= {"phase": "draining", "outdated": True}
    return path | {"defaults": [[name] for name in record.get("ends", GATEWAYS)], "takes_over": []}
