"""Bodies that are costly or mangled: each is served or refused, in bounded memory and work."""

import copy
import difflib
import gc
import json
import random
import tracemalloc

import eventlet
import pytest
from controller_benchmark.bodies import SHAPES, chain, keys, plain_chains, ports, similar_names, with_last

from ryu_apps.api import bodies
from ryu_apps.api.routes import ROUTES
from ryu_apps.api.schemas import ChainList, ChainView
from ryu_apps.model import scope
from ryu_apps.model.request import ChainRequest
from stringer_engine.errors import InputError, unknown
from stringer_engine.inputs.replies import REPORTED
from tests.controller.model.rig import Rig
from tests.controller.test_api import WEB, client_of


@pytest.fixture
def api():
    return client_of(Rig("tree", k=2))


def peak_bytes(action):
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


QUICK_TO_TRACE = ("Chains whose", "million", "8 MiB", "499,000 unknown")
SLOW_TO_TRACE = ("IPv6", "but with", "at once", "endpoint")
INVALID = [
    pytest.param(
        shape,
        id=shape.title,
        marks=() if any(words in shape.title for words in QUICK_TO_TRACE) else pytest.mark.slow,
    )
    for shape in SHAPES
    if shape.status == 422 and not any(words in shape.title for words in SLOW_TO_TRACE)
]


@pytest.mark.parametrize("shape", INVALID)
def test_an_invalid_body_is_refused_in_under_200_mb(api, shape):
    body, (method, route) = shape.encoded(), shape.route.split()
    reply, peak = peak_bytes(lambda: api.open(route, method=method, data=body))
    assert reply.status_code == 422
    assert peak < 200e6 and len(reply.data) < 50_000


@pytest.mark.parametrize(
    "body",
    [
        [chain(number, match=[0] * 256) for number in range(200)],
        chain(match=[0] * 50_000),
        *(chain(**{field: [[]] * 25_000}) for field in ("vnfs", "ingress", "apart_from", "fixed_paths")),
        chain(fixed_paths=[{"servers": [[]] * 25_000}]),
        chain(match=[keys(1500) | {"last": {}}] * 16),
    ],
    ids=lambda _: "",
)
def test_no_error_is_built_for_each_of_thousands_of_faults(body):
    """An error takes about 700 bytes, and each of these values at most 100."""
    data = json.dumps(body).encode()

    def refuse():
        with pytest.raises(InputError):
            bodies.parse(data, ChainRequest | ChainList)

    assert peak_bytes(refuse)[1] < 6e6


@pytest.mark.parametrize("fault", [{"rate": None}, {"vnfs": ["idz"]}], ids=["of form", "against the site"])
def test_refused_bodies_do_not_pile_up_until_a_garbage_collection(api, fault):
    data, held = json.dumps(with_last([chain(n, match=[{}] * 200) for n in range(20)], **fault)), []
    api.post("/v1/chains", data=data)
    gc.disable()
    tracemalloc.start()
    try:
        for _ in range(5):
            assert api.post("/v1/chains", data=data).status_code == 422
            held.append(tracemalloc.get_traced_memory())
    finally:
        tracemalloc.stop()
        gc.enable()
    (_, peak_of_one), (held_at_end, _) = held[0], held[-1]
    assert held_at_end < 2.5 * peak_of_one


def test_a_request_may_have_20000_classifiers_and_no_more():
    chains = [chain(n, match=[{}] * 250) for n in range(80)]
    assert len(bodies.parse(json.dumps(chains).encode(), ChainList)) == 80
    with pytest.raises(InputError, match="limit of 20,000 classifiers"):
        bodies.parse(json.dumps([*chains, chain(80)]).encode(), ChainList)
    with pytest.raises(InputError, match="a prefix being half of one"):
        bodies.parse(
            json.dumps(with_last(chains, match=[{"source_ip_prefix": "::1"}] * 167)).encode(), ChainList
        )


def test_as_many_replies_as_fit_in_a_body_can_be_sent_back(api):
    reply = api.post("/v1/chains?dry_run=true", json=WEB).data
    count = min(10_000, bodies.MAX_BYTES // (len(reply) + 1))
    assert len(bodies.parse(b"[%s]" % b",".join([reply] * count), ChainList)) == count
    assert set(REPORTED) == ChainView.model_fields.keys() - ChainRequest.model_fields.keys()


def test_an_unknown_vnf_in_the_last_chain_is_found_before_any_endpoints_are_worked_out(api, monkeypatch):
    monkeypatch.setattr(scope, "_entries", None)
    reply = api.post("/v1/chains", json=with_last(plain_chains(), vnfs=["idz"]))
    assert reply.json["errors"] == [
        {"field": "[9999].vnfs[0]", "message": "unknown VNF 'idz'; did you mean 'ids'?"}
    ]


def test_misspelt_names_are_compared_with_few_of_thousands(api, monkeypatch):
    compared, original = [], difflib.get_close_matches
    monkeypatch.setattr(
        difflib,
        "get_close_matches",
        lambda word, names, n: compared.extend(names) or original(word, names, n),
    )
    assert api.post("/v1/chains", json=similar_names()[:3000]).status_code == 422
    assert 0 < len(compared) < 200


@pytest.mark.parametrize("slip", ["tenant-1234-wbe", "tneant-1234-web", "enant-1234-web"])
def test_the_nearest_of_thousands_of_names_is_still_suggested(slip):
    names = [f"tenant-{number}-web" for number in range(4000)]
    assert unknown("chain", slip, names).endswith("did you mean 'tenant-1234-web'?")


def test_only_two_large_bodies_are_in_memory_at_once_and_small_ones_do_not_wait(api, monkeypatch):
    large = json.dumps([chain(n, match=ports(1, 0)) for n in range(200)])
    checking, go_on = [], eventlet.event.Event()

    def execute(work, *arguments):
        checking.append(None)
        go_on.wait()
        return work(*arguments)

    monkeypatch.setattr(bodies, "tpool", type("Pool", (), {"execute": execute}))
    posts = [eventlet.spawn(api.post, "/v1/chains", data=large) for _ in range(6)]
    eventlet.sleep()
    assert api.post("/v1/chains", json=chain(rate=None)).status_code == 422
    assert len(checking) == 2
    go_on.send()
    assert [post.wait().status_code for post in posts] == [422] * 6


ODD_VALUES = [
    *(None, True, 0, -1, 1, 65536, 0.5, 1e308, float("nan"), 10**40, [], {}, [[]], [{}], [None], {"": {}}),
    *(
        "",
        " ",
        "tcp",
        "ids",
        "inside",
        "1e9999",
        "1,200",
        "\0",
        "\ud800",
        "\u0663",
        "x" * 100,
        "a,b",
        "5 min",
    ),
    *("::/0", "10.0.0.1/8", "10.0.0.0/", "/", "::1/-1", "fe80::1%eth0", "224.0.0.1", "1.2.3.4/255.0.255.0"),
]
VALID_CHAIN = chain(
    match=[ports(1, 9) | {"source_ip_prefix": "10.1.0.0/16"}, {"ethertype": "IPv6", "protocol": 47}],
    ingress=["inside"],
    egress="outside",
    max_latency="20 ms",
    priority=1,
    description="d",
    fixed_paths=[{"servers": ["s0-0-0"], "share": 1}],
)
VALID = {
    "create_chains": [VALID_CHAIN, chain(20, apart_from="c0")],
    "apply_chains": [VALID_CHAIN, chain(20, vnfs="ids nat")],
    "put_chain": VALID_CHAIN | {"name": "s0-0-0"},
    "put_server": {"drained": True},
    "put_policy": {"target_utilization": "70%", "time_limit": "1 s", "police": False, "change": {}},
}


def mangled(valid, chance):
    """With one to three values replaced, removed or added, and now and then a byte changed too."""
    root = [copy.deepcopy(valid)]
    for _ in range(chance.randint(1, 3)):
        holder, key = root, 0
        while isinstance(inner := holder[key], dict | list) and inner and chance.random() < 0.9:
            holder, key = inner, chance.choice(list(inner) if isinstance(inner, dict) else range(len(inner)))
        if isinstance(holder, dict) and chance.random() < 0.2:
            key = chance.choice([*REPORTED, *ChainRequest.model_fields, "\ud800", "1"])
        if holder is not root and chance.random() < 0.15 and (isinstance(holder, list) or key in holder):
            del holder[key]
        else:
            holder[key] = copy.deepcopy(chance.choice(ODD_VALUES))
    data = bytearray(json.dumps(root[0]).encode())
    if chance.random() < 0.15:
        place = chance.randrange(len(data))
        data[place : place + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
    return bytes(data)


@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("route", [r for r in ROUTES if r.body], ids=lambda route: route.handler.__name__)
def test_a_mangled_body_is_served_or_refused_with_its_fault(api, route, count):
    chance, statuses = random.Random(count), set()
    for _ in range(count):
        data = mangled(VALID[route.handler.__name__], chance)
        reply = api.open(route.path.format(name="s0-0-0") + "?dry_run=true", method=route.method, data=data)
        assert reply.status_code in (200, 409, 422), data
        assert reply.status_code != 422 or all(error["message"] for error in reply.json["errors"]), data
        statuses.add(reply.status_code)
    assert statuses >= {200, 422}
