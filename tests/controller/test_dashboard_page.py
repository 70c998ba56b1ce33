"""The dashboard in headless Chromium, against a mock of the API."""

import io
import itertools
import math
import os
import re
from urllib.parse import urlsplit

import numpy as np
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect

from ryu_apps.api.app import DASHBOARD, SAFETY_HEADERS
from tests.controller.dashboard_replies import chain, controllers, fat_tree_in_trouble, topology
from tests.lab.browser import chromium, open_page

pytestmark = pytest.mark.xdist_group("dashboard")
expect.set_options(timeout=60_000)

STROKE = (
    "link => { const {stroke, strokeDasharray} = getComputedStyle(link); return {stroke, strokeDasharray}; }"
)
LABELS = """() => {
    const texts = document.createTreeWalker(document.getElementById("fabric"), NodeFilter.SHOW_TEXT);
    const labels = [];
    for (let text; (text = texts.nextNode()); ) {
        if (!text.data.trim()) continue;
        const range = document.createRange();
        range.selectNode(text);
        const frame = text.parentElement.closest(".node, .tile, .heading").getBoundingClientRect();
        for (const {left, top, right, bottom} of range.getClientRects()) {
            const fits = left >= frame.left && right <= frame.right && bottom <= frame.bottom;
            labels.push({text: text.data, box: [left, top, right, bottom], fits});
        }
    }
    return labels;
}"""


@pytest.fixture(scope="module")
def shared_page():
    if not chromium():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    with open_page() as page:

        def answer(route):
            path = urlsplit(route.request.url).path
            if route.request.method == "POST":
                page.posted.append(route.request.post_data_json)
                route.fulfill(json=chain("new"))
            elif path in page.replies:
                route.fulfill(json=page.replies[path])
            else:
                route.fulfill(
                    path=DASHBOARD / (path.rpartition("/")[2] or "index.html"), headers=SAFETY_HEADERS
                )

        page.replies, page.posted, page.errors = fat_tree_in_trouble(), [], []
        page.route("**/*", answer)
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.goto("http://localhost/#token=any")
        yield page


@pytest.fixture
def page(shared_page):
    page = shared_page
    page.replies, page.posted = fat_tree_in_trouble(), []
    page.set_viewport_size({"width": 1440, "height": 900})
    poll(page)
    yield page
    page.evaluate("""() => {
        const filter = document.getElementById("filter");
        filter.value = "";
        filter.dispatchEvent(new Event("input"));
        for (const button of document.querySelectorAll("#close-all, #chosen .heading button")) button.click();
    }""")
    errors, page.errors = page.errors, []
    assert errors == []


POLLS = itertools.count()


def poll(page):
    """Signing in polls at once. The event is drawn first, and the rest in the next few tasks."""
    message = f"poll {next(POLLS)}."
    page.replies["/v1/events"] = [{"time": 0, "kind": "plan", "message": message}]
    page.locator("#sign-in").evaluate("form => { form.token.value = 'any'; form.requestSubmit(); }")
    page.wait_for_function(
        "text => document.getElementById('events').textContent.includes(text)", arg=message
    )
    page.evaluate("async () => { for (const _ of 'abc') await new Promise((done) => setTimeout(done)); }")


def tile(page, name):
    return page.locator(f".tile[data-key='Group {name}']")


def names(page):
    return page.locator("#chains td.chain")


def heading(page, title):
    return page.locator("th", has_text=title)


@pytest.mark.parametrize(
    ("shape", "width"), [("fat-tree", 1440), ("fat-tree", 390), ("leaf-spine", 1440), ("tree", 390)]
)
def test_at_k_8_every_name_is_shown_whole_and_no_two_labels_overlap(page, shape, width):
    if shape != "fat-tree":
        page.replies["/v1/topology"] = topology(shape, 8, hosts=1)
    page.set_viewport_size({"width": width, "height": 900})
    poll(page)
    page.get_by_role("button", name="web", exact=True).click()
    page.locator(".tile").evaluate_all("tiles => tiles.forEach((tile) => tile.click())")

    labels, fabric = page.evaluate(LABELS), page.replies["/v1/topology"]
    parts = fabric["servers"] + fabric["switches"] + fabric["endpoints"]
    assert {part["name"] for part in parts} <= {label["text"] for label in labels}
    assert [label["text"] for label in labels if not label["fits"]] == []
    left, top, right, bottom = np.array([label["box"] for label in labels]).T
    before = (left[:, None] < right - 0.5) & (top[:, None] < bottom - 0.5)
    assert [(labels[a], labels[b]) for a, b in np.argwhere(np.triu(before & before.T, 1))] == []
    assert page.evaluate("document.documentElement.scrollWidth") == width


def test_a_closed_pod_shows_its_load_its_failures_and_the_chosen_chains_steps(page):
    page.get_by_role("button", name="web", exact=True).click()
    expect(page.locator(".tile.on-path .title b")).to_have_text(["pod1", "pod6"])
    expect(page.locator(".tile .step")).to_have_text(["1", "2"])
    expect(tile(page, "pod1").locator(".figures > span")).to_have_text(["plan 60%", "meas 100%"])
    expect(tile(page, "pod2").locator(".failure")).to_have_text("✕ 1 server")
    expect(tile(page, "pod3").locator(".failure")).to_have_text("✕ 1 link")
    expect(page.locator(".tile .failure")).to_have_count(2)
    for shading, overloaded in (("measured utilization", 1), ("planned utilization", 0)):
        page.get_by_label("Shade cells by").select_option(label=shading)
        expect(page.locator(".map .level5")).to_have_count(overloaded)


def test_a_pod_opens_by_keyboard_shows_its_servers_and_stays_open_across_polls(page):
    expect(page.locator(".node.server")).to_have_count(0)
    tile(page, "pod3").focus()
    for key in ("ArrowRight", "Enter", "ArrowDown", "ArrowDown", "ArrowDown"):
        page.keyboard.press(key)
    in_pod = [f"s4-{rack}-{server}" for rack in range(4) for server in range(4)]
    expect(page.locator(".node.server .name")).to_have_text(in_pod)
    server = page.locator(".node.server:focus .name").text_content()

    next(s for s in page.replies["/v1/topology"]["servers"] if s["name"] == server)["state"] = "down"
    poll(page)
    expect(page.locator(".node.broken:focus .name")).to_have_text(server)
    expect(page.locator("#detail")).to_contain_text(f"Server {server}: down")
    page.keyboard.press("Escape")
    expect(page.locator(".node.server")).to_have_count(0)
    expect(tile(page, "pod4")).to_be_focused()


def test_a_fault_or_a_name_leads_to_its_node_in_a_closed_pod(page):
    page.get_by_role("button", name="Server s2-1-3 is down.").click()
    expect(page.locator(".node:focus .name")).to_have_text("s2-1-3")
    page.get_by_label("Find").fill("S7-3-2")
    page.keyboard.press("Enter")
    expect(page.locator(".node:focus .name")).to_have_text("s7-3-2")


def test_chains_sort_by_value_with_unknown_figures_last(page):
    page.replies["/v1/chains"] = [
        chain("c10", latency=0.009),
        chain("c9", latency=0.0105),
        chain("c1", latency=None, state="down"),
        chain("c2", latency=0.0001, state="degraded"),
    ]
    poll(page)
    for title, order, expected in (
        ("Predicted latency", "descending", "c9 c10 c2 c1"),
        ("Predicted latency", "ascending", "c2 c10 c9 c1"),
        ("State", "ascending", "c1 c2 c10 c9"),
        ("Chain", "ascending", "c1 c2 c9 c10"),
    ):
        heading(page, title).get_by_role("button").press("Enter")
        expect(names(page)).to_have_text(expected.split())
        expect(page.locator("th[aria-sort]")).to_have_text(title)
        expect(heading(page, title)).to_have_attribute("aria-sort", order)


def test_a_long_list_fills_the_window_and_keeps_its_order_scroll_and_focus_across_polls(page):
    chains = page.replies["/v1/chains"] = [chain(f"c{n}", measured_rate=n) for n in range(250)]
    poll(page)
    heading(page, "Measured").get_by_role("button").click()
    page.get_by_role("button", name="Next").click()
    expect(page.locator("#chain-count")).to_have_text("Showing 101 to 200 of 250 chains.")
    scroller, button = page.locator("#chain-list"), page.locator("[data-key='row c70'] .chain button")
    assert scroller.bounding_box()["height"] > 0.8 * 900
    button.focus()
    scrolled, place = scroller.evaluate("list => list.scrollTop"), button.bounding_box()["y"]
    assert scrolled > 0
    page.keyboard.press("Enter")
    assert button.bounding_box()["y"] == pytest.approx(place, abs=1)

    chains[70]["measured_rate"] = 149.5
    poll(page)
    expect(names(page).first).to_have_text("c70")
    expect(button).to_be_focused()
    assert scroller.evaluate("list => list.scrollTop") == scrolled


def test_a_description_is_plain_text_and_the_filter_searches_it_and_the_match(page):
    def port(number, **more):
        return {"destination_port_range_min": number, "destination_port_range_max": number, **more}

    description = "<b>Payments</b> team"
    several = [port(80, protocol="tcp"), port(443, protocol="tcp"), port(53, protocol="udp")]
    page.replies["/v1/chains"] = [
        chain("a", description=description, match={"protocol": 47, "source_ip_prefix": "10.0.0.0/8"}),
        chain("b", match=several),
    ]
    poll(page)
    for wanted, name, match in (
        ("443", "b", "tcp port 80, 443; udp port 53"),
        ("team payments", "a", "protocol 47 from 10.0.0.0/8"),
    ):
        page.get_by_label("Filter").fill(wanted)
        expect(names(page)).to_have_text([name])
        expect(page.locator("td.match")).to_have_text(match)
    expect(page.locator("#chain-count")).to_have_text("Showing 1 of 2 chains.")
    names(page).get_by_role("button").click()
    expect(page.locator("td.description, #chosen .description")).to_have_text([description] * 2)


def test_the_form_sends_a_classifier_for_each_port_and_refuses_a_doubtful_list(page):
    def preview(ports):
        page.locator("[name=ports]").fill(ports)
        page.locator("[name=ports]").press("Enter")

    for name, value in {"name": "new", "vnfs": "nat", "rate": "1"}.items():
        page.locator(f"#new-chain [name={name}]").fill(value)
    for ports, fault in (
        ("22 443", "22 443"),
        ("80,,443", ""),
        ("80,90-", "90-"),
        ("9-8", "9-8"),
        ("65536", "65536"),
    ):
        preview(ports)
        expect(page.locator("#outcome")).to_contain_text(f'"{fault}" is not a port')
    assert page.posted == []
    preview("0,443, 8000-8100")
    expect(page.locator("#outcome")).to_contain_text("would fit: predicted latency 2 ms, predicted loss")
    assert page.posted[0]["match"] == [
        {"protocol": "tcp", "destination_port_range_min": low, "destination_port_range_max": high}
        for low, high in ((0, 0), (443, 443), (8000, 8100))
    ]


def test_a_chain_of_many_endpoints_is_abbreviated_found_by_any_of_them_and_drawn_to_each(page):
    fabric = page.replies["/v1/topology"] = topology("leaf-spine", 4, hosts=1)
    hosts = ["h0-0", "h1-0", "h2-0", "h3-0"]
    page.replies["/v1/chains"] = [
        chain("many", "s0-0", ingress=hosts, egress="h0-0"),
        chain("one", "s0-0", match={"ethertype": "IPv4", "protocol": "tcp"}),
    ]
    poll(page)
    expect(page.locator("#chains td.ends")).to_have_text(["h0-0, h1-0 and 2 more → h0-0", "inside → outside"])
    expect(page.locator("#chains td.match")).to_have_text(["tcp", "IPv4 tcp"])
    page.locator("#filter").fill("h3-0")
    expect(names(page)).to_have_text(["many"])
    names(page).locator("button").click()
    expect(page.locator("#chosen .members button")).to_have_text(hosts)

    spines = sum(switch["layer"] == "spine" for switch in fabric["switches"])
    shares = page.evaluate(
        """async ([reply, chain]) => {
            const { wayOf } = await import("/dashboard/way.js");
            const { readFabric } = await import("/dashboard/topology.js");
            const fabric = readFabric(reply, []), { shares } = wayOf(fabric, chain);
            return fabric.links.filter((link) => shares.has(link)).map((link) => shares.get(link));
        }""",
        [fabric, page.replies["/v1/chains"][0]],
    )
    assert shares == pytest.approx([1 / spines] * spines * len(hosts))


def test_the_form_sends_several_endpoints_as_a_list(page):
    given = {"name": "new", "vnfs": "nat", "rate": "1", "ports": "", "ingress": "h1, h2,", "egress": " h3"}
    for name, value in given.items():
        page.locator(f"#new-chain [name={name}]").fill(value)
    with page.expect_response("**/chains?dry_run=true"):
        page.locator("[name=egress]").press("Enter")
    assert (page.posted[0]["ingress"], page.posted[0]["egress"]) == (["h1", "h2"], "h3")


def test_every_latency_loss_and_utilization_says_where_it_comes_from(page):
    titles = page.locator("dt, th, option, #frontier text").all_text_contents()
    figures = [title for title in titles if re.search("latency|loss|utilization|pkt/s", title, re.I)]
    assert len(figures) >= 10
    assert [title for title in figures if not re.match("predicted|planned|measured", title, re.I)] == []


def test_a_chosen_path_and_a_failure_differ_in_dashes_and_in_hue_for_every_kind_of_eye(page):
    """Chromium simulates the eye. Colours about 2 apart in CIELAB can just be told apart."""
    page.get_by_role("button", name="web", exact=True).click()
    tile(page, "pod3").click()
    links = page.locator(".link.on-path").first, page.locator(".link.broken .dashed")
    styles = [link.evaluate(STROKE) for link in links]
    assert [style["strokeDasharray"] == "none" for style in styles] == [True, False]

    swatches = page.context.new_page()
    swatches.set_content("".join(f"<p style='margin:0;height:9px;background:{s['stroke']}'>" for s in styles))
    devtools = page.context.new_cdp_session(swatches)
    for eye in ("none", "protanopia", "deuteranopia", "tritanopia"):
        devtools.send("Emulation.setEmulatedVisionDeficiency", {"type": eye})
        pixels = imread(io.BytesIO(swatches.screenshot(clip={"x": 8, "y": 8, "width": 9, "height": 18})))
        assert math.dist(chroma(pixels[4, 4, :3]), chroma(pixels[13, 4, :3])) > 50, eye
    swatches.close()


def chroma(srgb):
    """CIELAB's a* and b*, which leave lightness out."""
    linear = np.where(srgb > 0.04045, ((srgb + 0.055) / 1.055) ** 2.4, srgb / 12.92)
    to_xyz = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
    xyz = to_xyz @ linear / to_xyz.sum(axis=1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return 500 * (x - y), 200 * (y - z)


def test_the_form_takes_no_latency_of_whole_seconds_without_its_unit(page):
    field = page.locator("#new-chain [name=max_latency]")
    for text, is_valid in (("20", False), ("20 ms", True), ("2s", True), ("0.02", True), ("", True)):
        field.fill(text)
        assert field.evaluate("field => field.checkValidity()") == is_valid, text


def test_each_controller_shows_its_role_and_a_standby_links_to_the_leader(page):
    card, urls = (
        page.locator("#controllers"),
        {"a": "https://a.test:8080", "b": "", "c": "javascript:void(0)"},
    )
    expect(card).to_be_hidden()
    page.replies["/v1/controllers"] = controllers("b", "a", ["the site files differ"], **urls)
    expect(card.locator("h2")).to_contain_text("This is b, a standby. The leader shows")
    expect(card.locator("li")).to_contain_text(["a ● leader 21 switches", "b ○", "c ○", "site files differ"])
    expect(card.get_by_role("link")).to_have_attribute("href", "https://a.test:8080/")
    expect(page.locator("#status")).to_have_text("○ Standby")
    assert page.locator("main").is_hidden() and page.locator("#summary").is_hidden()
    page.replies["/v1/controllers"] = controllers("b", None, **urls)
    expect(card.locator("h2")).to_contain_text("It knows of no leader.")
    page.replies["/v1/controllers"] = controllers("b", "b", **urls)
    expect(card.locator("h2")).to_have_text("This is b, the leader")
    assert page.locator("main").is_visible() and page.locator("#summary").is_visible()
