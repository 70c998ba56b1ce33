// A chain's classifiers: in words, and from a list of ports.

import { grouped } from "./lists.js";

function ports(classifier, side) {
  const [low, high] = [classifier[`${side}_port_range_min`] ?? 0, classifier[`${side}_port_range_max`] ?? 65535];
  return low === 0 && high === 65535 ? null : low === high ? String(low) : `${low}-${high}`;
}

function allButDestinationPorts(classifier) {
  const { ethertype, protocol, source_ip_prefix: source, destination_ip_prefix: destination } = classifier;
  const sourcePorts = ports(classifier, "source");
  return [
    !source && !destination && ethertype,
    typeof protocol === "number" ? `protocol ${protocol}` : (protocol ?? "any"),
    (source || sourcePorts) && "from", source, sourcePorts && `port ${sourcePorts}`,
    (destination || (ports(classifier, "destination") && (source || sourcePorts))) && "to", destination,
  ].filter(Boolean).join(" ");
}

// Classifiers that differ only in their destination ports are told as one: "tcp port 80, 443".
export function describeMatch(match) {
  return [...grouped([match].flat(), allButDestinationPorts)].map(([rest, classifiers]) => {
    const ranges = classifiers.map((classifier) => ports(classifier, "destination"));
    return ranges.includes(null) ? rest : `${rest} port ${ranges.join(", ")}`;
  }).join("; ");
}

// One classifier like `base` for each item of a list such as "80,443,8000-8100".
export function withPorts(base, list) {
  if (!list) return base;
  const classifiers = list.split(",").map((item) => {
    const [low, high = low] = item.match(/^\s*(\d+)\s*(?:-\s*(\d+)\s*)?$/)?.slice(1).filter(Boolean).map(Number) ?? [];
    if (!(low <= high && high <= 65535)) {
      throw new Error(`"${item.trim()}" is not a port from 0 to 65535 or a rising range. Write the ports like 80,443,8000-8100.`);
    }
    return { ...base, destination_port_range_min: low, destination_port_range_max: high };
  });
  return classifiers.length > 1 ? classifiers : classifiers[0];
}
