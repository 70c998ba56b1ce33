"""The dashboard in headless Chromium, against the real lab."""

import pytest
from playwright.sync_api import expect

from tests.lab.browser import open_page
from topologies.lab import faults
from topologies.lab.held import request

expect.set_options(timeout=60_000)


@pytest.fixture
def page(lab):
    with open_page() as page:
        page.errors, page.requested = [], []

        def note_error(message):
            # Chromium logs every 503, and that of /readyz is an answer.
            if message.type == "error" and not message.location["url"].endswith("/readyz"):
                page.errors.append(message.text)

        page.on("console", note_error)
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda sent: page.requested.append(sent.url))
        page.goto(f"{lab.url}/#token={lab.token}")
        expect(page.locator("#status")).to_have_text("● Live")
        yield page


def fill_form(page, **fields):
    for name, value in fields.items():
        page.locator(f"#new-chain [name={name}]").fill(value)


def test_submit_a_chain_see_its_paths_apply_a_frontier_point_and_see_a_cut_link(lab, page):
    lab.call("PUT", "/v1/policy", {"time_limit": 2})
    expect(page.locator("#fabric .node")).to_have_count(21 + 16 + 2)
    fill_form(
        page,
        name="web",
        vnfs="nat > firewall",
        rate="1.2 kpps",
        ports="80, 8000-8100",
        description="the shop",
    )
    page.get_by_role("button", name="Preview").click()
    expect(page.locator("#outcome")).to_contain_text("web would fit")
    assert lab.get("chains") == []

    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#outcome")).to_contain_text("web is in force")
    chain = lab.get("chains/web")
    assert (chain["planned_rate"], chain["description"]) == (1200, "the shop")
    ports = [(m["destination_port_range_min"], m["destination_port_range_max"]) for m in chain["match"]]
    assert ports == [(80, 80), (8000, 8100)]
    expect(page.locator("[data-key='row web'] .match")).to_have_text("tcp port 80, 8000-8100")
    servers = {server for path in chain["paths"] for server in path["servers"]}
    expect(page.locator("#paths li")).to_have_count(len(chain["paths"]))
    expect(page.locator(".on-path[data-key^=Server]")).to_have_count(len(servers))
    for server in servers:
        expect(page.locator(f"[data-key='Server {server}'] .step")).to_have_count(1)
    expect(page.locator(".on-path[data-key^='Switch core']")).to_have_count(4)

    page.get_by_role("button", name="Compute").click()
    page.get_by_role("button", name="8 servers,").click()
    expect(page.get_by_role("dialog")).to_contain_text("Servers: 4 → 8")
    assert lab.get("plan")["servers_used"] == 4
    page.get_by_role("button", name="Apply").click()
    expect(page.locator("#summary")).to_contain_text("8 of 16")
    assert lab.get("plan")["max_utilization"] == pytest.approx(0.3)

    with faults.cut_link(lab, "core0", "agg0-0"):
        expect(page.locator(".link.broken")).to_have_count(1)
        expect(page.locator("#events")).to_contain_text("Lost link agg0-0")
    expect(page.locator(".link.broken")).to_have_count(0)
    assert page.errors == []
    assert all(url.startswith(lab.url) for url in page.requested)
    assert lab.token not in page.url


@pytest.mark.slow
def test_a_chain_between_hosts_is_drawn_from_its_ingress_to_its_egress(new_lab):
    lab = new_lab("--k=2", "--hosts=2", "--no-border")
    with open_page() as page:
        page.goto(f"{lab.url}/#token={lab.token}")
        expect(page.locator("#fabric .endpoint")).to_have_count(4)
        on_path = page.locator(".node.on-path")

        fill_form(page, name="across", vnfs="firewall", rate="10", ingress="h0-0-1", egress="h1-0-0")
        page.get_by_role("button", name="Submit").click()
        expect(page.locator("[data-key='row across'] .ends")).to_have_text("h0-0-1 → h1-0-0")
        (server,) = lab.get("chains/across")["paths"][0]["servers"]
        expect(page.locator("#paths")).to_have_text(f"100%: h0-0-1 → {server} → h1-0-0")
        expect(on_path).to_have_count(5 + 1 + 2)
        expect(page.locator("[data-key='Endpoint h1-0-0'] .step")).to_have_text("out")

        fill_form(page, name="exempt", vnfs="none", rate="", egress="h0-0-0")
        page.get_by_role("button", name="Submit").click()
        expect(page.locator("#outcome")).to_contain_text("exempt is in force")
        expect(on_path).to_have_count(3)
        keys = on_path.evaluate_all("nodes => nodes.map(node => node.dataset.key)")
        assert set(keys) == {"Switch tor0-0", "Endpoint h0-0-0", "Endpoint h0-0-1"}

        lab.set_links(["h1-0-1-eth0"], "down", "h1-0-1")
        expect(page.locator("#faults")).to_have_text("Endpoint h1-0-1 is down.")


def test_it_works_by_keyboard_and_shows_names_as_plain_text(lab, page):
    name = "<img src=x onerror=alert(1)> & 50%?"
    lab.call("POST", "/v1/chains", request(name, "monitor", 100, "udp", 5000))
    expect(page.locator("#chains button").first).to_have_text(name)
    for key in ("Tab", "Tab"):
        page.keyboard.press(key)
    expect(page.locator("#detail")).to_contain_text("Switch border")
    for _ in range(4):
        page.keyboard.press("ArrowDown")
    expect(page.locator("#detail")).to_contain_text("Server s")
    for key in ["Tab"] * (2 + page.locator("th button").count()) + ["Enter"]:
        page.keyboard.press(key)
    expect(page.locator("#paths li")).to_have_count(1)
    for key in ("Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_role("dialog")).to_contain_text(f"Delete {name}?")
    for key in ("Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#chain-count")).to_have_text("There are no chains yet.")
    assert page.locator("main img").count() == 0
    assert page.errors == []


def test_a_refusal_is_shown_and_the_read_only_token_changes_nothing(lab, page):
    fill_form(page, name="c", vnfs="firewal", rate="10")
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#outcome")).to_contain_text("did you mean 'firewall'?")

    page.goto(f"{lab.url}/#token=wrong")
    expect(page.locator("#status")).to_have_text("That token is not valid.")
    page.get_by_label("Token").fill((lab.directory / "state/read-token").read_text().strip())
    page.get_by_role("button", name="Sign in").click()
    fill_form(page, vnfs="firewall")
    page.get_by_role("button", name="Submit").click()
    expect(page.locator("#outcome")).to_contain_text("read-only")
    assert lab.get("chains") == []


def test_another_page_in_the_same_browser_cannot_drive_the_api(lab, page):
    other = page.context.new_page()
    other.route("**/elsewhere", lambda route: route.fulfill(content_type="text/html", body="<p>elsewhere"))
    other.goto(lab.url.replace("127.0.0.1", "localhost") + "/elsewhere")
    attempts = """async ([url, body, token]) => {
        const post = (options) => fetch(url, {method: "POST", body, ...options})
            .then((reply) => reply.type, () => "blocked");
        return [await post({mode: "no-cors", credentials: "include"}),
                await post({headers: {Authorization: `Bearer ${token}`}})];
    }"""
    body = '{"name": "c", "vnfs": ["monitor"], "rate": 1, "match": {}}'
    assert "cors" not in other.evaluate(attempts, [f"{lab.url}/v1/chains", body, lab.token])
    assert lab.get("chains") == []
    assert page.evaluate(attempts, [f"{lab.url}/v1/chains", body, lab.token]) == ["basic", "basic"]
    assert len(lab.get("chains")) == 1
