"""The process that plays the switches. It takes its orders on standard input, and ends when that does."""

import asyncio
import gc
import itertools
import json
import os
import pickle
import resource
import sys
import traceback
from pathlib import Path
from typing import Any

from standins.fabric import Fabric
from standins.routes import route_faults
from standins.servers import Servers
from standins.switch import Switch
from standins.tables import COUNT, subject

RETRY_SECONDS, SHIFTS = 1.0, 10


async def keep_connected(switches: list[Switch], port: int, delay: float) -> None:
    loop = asyncio.get_running_loop()
    for pause in itertools.chain([delay], itertools.repeat(RETRY_SECONDS)):
        await asyncio.sleep(pause)
        idle = [
            s for s in switches if not (s.crashed or s.silent) and (not s.connection or s.connection.closed)
        ]
        # Hundreds of refused calls a second would take processor time from a controller that is starting.
        for callers in (idle[:1], idle[1:]):
            calls = (loop.create_connection(s.new_connection, "127.0.0.1", port) for s in callers)
            if any(
                isinstance(result, OSError) for result in await asyncio.gather(*calls, return_exceptions=True)
            ):
                break


async def obey(fabric: Fabric, order: list[Any]) -> object:
    switches = fabric.switches
    match order:
        case ["writes"]:
            every = switches.values()
            return {
                "flow_mods": sum(switch.flow_mods for switch in every),
                "meter_mods": sum(switch.meter_mods for switch in every),
                "last_flow_mod": max(switch.last_flow_mod for switch in every),
                "last_addition": max(switch.last_addition for switch in every),
            }
        case ["rules"]:
            return {name: len(switch.tables) for name, switch in switches.items()}
        case ["path_ids"]:
            rules = (rule for switch in switches.values() for rule in switch.tables.rules[COUNT].values())
            return sorted({subject(rule.cookie) for rule in rules} - {0})
        case ["route_faults", targets]:
            return await route_faults(switches, targets)
        case ["set_traffic", flowing]:
            fabric.traffic.set_flowing(flowing)
            return None
    return getattr(fabric, order[0])(*order[1:])


async def serve(cabling_file: Path, servers: Path, port: int) -> None:
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(_give_up)
    fabric = Fabric(pickle.loads(cabling_file.read_bytes()), Servers(servers))
    switches = list(fabric.switches.values())
    callers = [
        asyncio.create_task(keep_connected(switches[shift::SHIFTS], port, shift * RETRY_SECONDS / SHIFTS))
        for shift in range(SHIFTS)
    ]
    orders = asyncio.StreamReader()
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(orders), sys.stdin)
    async for line in orders:
        try:
            reply = {"result": await obey(fabric, json.loads(line))}
        except KeyError as error:
            reply = {"error": f"the fabric has no {error}"}
        print(json.dumps(reply), flush=True)
    for caller in callers:
        caller.cancel()


def _give_up(_loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """asyncio would only close the connection, and the fault would look like the controller's."""
    traceback.print_exception(context.get("exception") or RuntimeError(context["message"]))
    os._exit(1)


if __name__ == "__main__":
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))
    # A sweep of all the rules would stall every switch, and rules form no cycles.
    gc.disable()
    asyncio.run(serve(Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])))
