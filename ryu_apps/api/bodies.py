"""Reading and checking a request's body, in bounded time and memory.

Each limit is applied before the work that it bounds: first the bytes, then the values that they can hold,
and then, one chain after another, the classifiers. `scripts/benchmark-controller bodies` measures the worst.
"""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from typing import IO, Any

from eventlet import tpool
from eventlet.semaphore import Semaphore
from werkzeug.exceptions import RequestEntityTooLarge

from ryu_apps.api.schemas import ChainList
from ryu_apps.model.edits import MAX_CHAINS
from ryu_apps.model.policy import Policy
from ryu_apps.model.request import ChainRequest
from stringer_engine.errors import InputError
from stringer_engine.inputs.documents import parse_request
from stringer_engine.inputs.replies import as_request
from stringer_engine.inputs.schema import validate, validate_each

MAX_BYTES = 8 * 2**20
TOO_LARGE = f"the body is over the limit of {MAX_BYTES >> 20} MiB"
MAX_VALUES = 1_000_000
MAX_CLASSIFIERS_AND_PATHS = 20_000
"""An IP prefix counts as half of one more, as it does in time. This many are checked in about 2 s."""
SMALL_BYTES = 16 * 2**10
"""A larger body waits for its turn in a temporary file, and is checked in a thread."""
_large_bodies = Semaphore(2)


@contextlib.contextmanager
def received(stream: IO[bytes], kind: Any, name: str) -> Iterator[Any]:
    """The body as a model of this kind, or as a list of chains. `name` is the one in the URL."""
    with tempfile.SpooledTemporaryFile(SMALL_BYTES) as file:
        shutil.copyfileobj(stream, file)
        if (size := file.tell()) > MAX_BYTES:
            raise RequestEntityTooLarge
        file.seek(0)
        if size <= SMALL_BYTES:
            yield parse(file.read(), kind, name)
        else:
            # Its turn lasts until the request has been carried out, since its chains take memory until then.
            with _large_bodies:
                yield tpool.execute(parse, file.read(), kind, name)


def parse(data: bytes, kind: Any, name: str = "") -> Any:
    """A reply can be edited and sent back, so the fields that only replies have are ignored."""
    document = parse_request(data, MAX_VALUES)
    if kind == ChainRequest | ChainList:
        kind = ChainList if isinstance(document, list) else ChainRequest
    if kind is ChainList:
        return _chains(document)
    if kind is ChainRequest and isinstance(document, dict):
        document = ({"name": name} if name else {}) | as_request(document)
    if kind is Policy and isinstance(document, dict):
        document.pop("change", None)
    return validate(kind, document)


def _chains(document: object) -> list[ChainRequest]:
    if not isinstance(document, list) or len(document) > MAX_CHAINS:
        raise InputError.at("body", f"must be a list of at most {MAX_CHAINS:,} chains")
    chains, count = [], 0.0
    for chain in validate_each(ChainRequest, map(as_request, document)):
        chains.append(chain)
        prefixes = sum(bool(m.source_ip_prefix) + bool(m.destination_ip_prefix) for m in chain.matches)
        count += len(chain.matches) + len(chain.fixed_paths) + prefixes / 2
        if count > MAX_CLASSIFIERS_AND_PATHS:
            limit = f"{MAX_CLASSIFIERS_AND_PATHS:,} classifiers and fixed paths, a prefix being half of one"
            raise InputError.at("body", f"is over the limit of {limit}: send it in parts")
    return chains
