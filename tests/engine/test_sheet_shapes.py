"""Every filled row and column of a table is used, or named in a notice, or refused with its line."""

import json
import re
import shlex

import pytest

from stringer_engine import Chain, InputError
from tests.engine.sheets import planned, requested, traffic

WEB, MAIL = Chain("web", ("nat", "firewall"), 1000), Chain("mail", ("ids",), 250)
CLEAN = "name,vnfs,rate\nweb,nat > firewall,1000\nmail,ids,250\n"


def with_column(title, first, second=""):
    return f"name,vnfs,rate,{title}\nweb,nat > firewall,1000,{first}\nmail,ids,250,{second}\n"


@pytest.mark.parametrize(
    "table",
    [
        "Name,Service chain,Bandwidth\nweb,nat > firewall,8 Mbps\nmail,ids,2M",
        "Chain,Functions,Throughput (Mbit/s)\nweb,nat > firewall,8\nmail,ids,2",
        "Service,Chain,Rate Mbps\nweb,nat > firewall,8\nmail,ids,2",
        "Chain,Service,Packets/s\nweb,nat > firewall,1000\nmail,ids,250",
        "chain_name,vnf_list,rate_mbps\nweb,nat > firewall,8\nmail,ids,2",
        "SFC name,VNF(s),Peak bandwidth in kbit/s\nweb,nat > firewall,8000\nmail,ids,2000",
        "Request ID,VNFs,Peak Mbps\nweb,nat > firewall,~8\nmail,ids,2",
        "name,vnfs,Est. bandwidth (Mbit/s)\nweb,nat > firewall,8\nmail,ids,2",
        "name,vnfs,Bandwidth (Mbit/s) peak\nweb,nat > firewall,8\nmail,ids,2",
        "name,vnfs,rate\nweb,\"['nat', 'firewall']\",1000\nmail,['ids'],250",
        "name,vnfs,Rate (bit/s)\nweb,nat > firewall,8000k\nmail,ids,2M",
        "name,vnfs,Rate [MB/s]\nweb,nat > firewall,1\nmail,ids,250 pps",
        "name,vnfs,rate,unit\nweb,nat > firewall,8,Mbit/s\nmail,ids,250,pps",
        "name,vnfs,Rate (Mbit/s)\n,,[Mbit/s]\nweb,nat > firewall,8\nmail,ids,2",
        "name,vnfs,rate\n,,Mbit/s\nweb,nat > firewall,8\nmail,ids,2",
        "name,vnfs,rate\nweb,nat > firewall,1000\nname,vnfs,rate\nmail,ids,250",
        "name,vnfs,Rate\n-,-,Mbit/s\nweb,nat > firewall,8\nmail,ids,2",
        "name,vnfs,rate\nweb,NAT > Firewall,1000\nmail,IDS,250",
        "name,vnfs,rate\nweb,NAT + firewall,1000\nmail,ids,250",
        "name,vnfs,rate\nweb,nat-firewall,1000\nmail,ids,250",
        'name,vnfs,rate\nweb,"1. nat\n2. firewall",1000\nmail,1. ids,250',
        "name,VNF 1,VNF 2,VNF 3,rate\nweb,nat,firewall,-,1000\nmail,ids,,,250",
        "name,Second step,First step,rate\nweb,firewall,nat,1000\nmail,none,ids,250",
        "name,step10,step9,rate\nweb,firewall,nat,1000\nmail,,ids,250",
        "name,vnfs,Rate (pps)\nweb,nat > firewall,1000\n\nRate (Mbit/s),Name,VNFs\n2,mail,ids",
        "| name | vnfs | rate |\n|---|:---|--:|\n| web | nat > firewall | 1000 |\n| mail | ids | 250 |",
        with_column("max_latency", "-", "n/a"),
        with_column("max_latency", "NA"),
        with_column("Max E2E delay (ms)", "best effort"),
        with_column("End-to-end delay (ms)", "Best effort"),
        "Service,Chained VNFs,pps\nweb,nat <-> firewall,1000\nmail,ids,250",
        "name,vnfs,,,rate\nweb,nat,firewall,,1000\nmail,ids,,,250",
        with_column("VLAN", ""),
    ],
)
def test_an_ordinary_sheet_gives_the_clean_ones_chains_without_a_word(tmp_path, table):
    assert planned(tmp_path, table) == ([WEB, MAIL], [])


@pytest.mark.parametrize(
    ("table", "notices"),
    [
        (
            with_column("Remarks,Owner,Date", "see 10.0.0.0/8,ops,2026-01-02"),
            ["line 1: skipped the columns 'Remarks', 'Owner', 'Date'"],
        ),
        *(
            (with_column(title, cell), [f"line 1: skipped the column {title!r}"])
            for title, cell in [
                ("Traffic type", "bulk"),
                ("Min latency (ms)", "2"),
                ("Latency (measured ms)", "2"),
                ("SLA", "99.9%"),
            ]
        ),
        (
            "Unit,name,vnfs,rate\nSales,web,nat > firewall,1000\nIT,mail,ids,250",
            ["line 1: skipped the column 'Unit'"],
        ),
        (with_column("Port notes", "443"), ["line 1: skipped the column 'Port notes'"]),
        (with_column("Cost centre", "4711"), ["line 1: skipped the column 'Cost centre'"]),
        (with_column("Enabled", "yes", "yes"), ["line 1: skipped the column 'Enabled'"]),
        (with_column("VLAN", "any"), ["line 1: skipped the column 'VLAN'"]),
        (",name,vnfs,rate\n0,web,nat > firewall,1000\n1,mail,ids,250", ["line 1: skipped the column A"]),
        ("Chains for Q3\n\n" + CLEAN, ["line 1: skipped as a title: 'Chains for Q3'"]),
        (CLEAN + "Total,,1250", ["line 4: skipped as a total: 'Total, 1250'"]),
        (CLEAN + "Grand total,2 chains,1250", ["line 4: skipped as a total: 'Grand total, 2 chains, 1250'"]),
        (
            with_column("Port", "") + "Total,,1250,2",
            ["line 4: skipped as a total: 'Total, 1250, 2'"],
        ),
        (
            CLEAN + "Total,,1250\nHeadroom,,250\nFW,Firewall",
            [
                "line 4: skipped as a total: 'Total, 1250'",
                "line 5: skipped as a footer: 'Headroom, 250'",
                "line 6: skipped as a footer: 'FW, Firewall'",
            ],
        ),
        (
            CLEAN + "\nVNF,Capacity (Mbps)\nnat,900",
            [
                "line 5: skipped as another table: 'VNF, Capacity (Mbps)'",
                "line 6: skipped as another table: 'nat, 900'",
            ],
        ),
        (
            CLEAN + "\nVersion,Date,Author\n2,May,ops",
            [
                "line 5: skipped as another table: 'Version, Date, Author'",
                "line 6: skipped as another table: '2, May, ops'",
            ],
        ),
        (
            "name,vnfs,Rate (Mbps)\nweb,nat > firewall,8\nBackbone (Gbps)\nmail,ids,2",
            [
                "line 3: skipped as a note: 'Backbone (Gbps)'",
                "line 3: the rates below it are still read in Mbps",
            ],
        ),
        (CLEAN + ",,1250", ["line 4: skipped as a total: '1250'"]),
        (
            CLEAN + "\nPrepared by,the network team",
            ["line 5: skipped as a footer: 'Prepared by, the network team'"],
        ),
        (CLEAN.replace("mail", "Back office,,\nmail"), ["line 3: skipped as a note: 'Back office'"]),
        (
            CLEAN.replace("mail", "# not yet, perhaps in May\nmail"),
            ["line 3: skipped as a comment: '# not yet, perhaps in May'"],
        ),
        *(
            (
                with_column(title, on, off),
                [
                    f"line 1: skipped the column {title!r}",
                    f"line 3: read as a chain, although the column {title!r} says {off!r}",
                ],
            )
            for title, on, off in [
                ("Status", "live", "retired"),
                ("Rule status", "enable", "disable"),
                ("Approved", "Yes", "No"),
            ]
        ),
    ],
)
def test_what_is_skipped_is_named(tmp_path, table, notices):
    assert planned(tmp_path, table) == ([WEB, MAIL], notices)


def test_each_skipped_row_is_named_however_many_there_are(tmp_path):
    notices = planned(tmp_path, CLEAN + "".join(f"note {n}\n" for n in range(30))).notices
    assert notices[-1] == "lines 14-33: skipped as a footer"


def test_a_second_block_has_its_own_columns(tmp_path):
    table = CLEAN + "\nname,vnfs,rate,priority\nvoice,nat,100,3\n"
    assert planned(tmp_path, table) == ([WEB, MAIL, Chain("voice", ("nat",), 100, 3)], [])


@pytest.mark.parametrize(
    ("table", "chain", "notice"),
    [
        (
            "name,vnfs,rate\n#old,nat,200",
            Chain("#old", ("nat",), 200),
            "line 2: read as a chain, although the name starts with #",
        ),
        (
            "name,vnfs,rate\nx,nat,1G",
            Chain("x", ("nat",), 1e9),
            "line 2: a rate in G counts packets; write Gbit/s",
        ),
        (
            "name,vnfs,Traffic\nx,nat,5",
            Chain("x", ("nat",), 5),
            "line 2: the rate has no unit, so it is in packets",
        ),
        ("name,vnfs,rate\nx,nat,8M", Chain("x", ("nat",), 8e6), "line 2: a rate in M counts packets"),
        (
            "name,vnfs,rate\nSubtotal,nat,5",
            Chain("Subtotal", ("nat",), 5),
            "line 2: read as a chain, since it names VNFs; delete it if it is a total",
        ),
        ("Rates in Mbit/s\nname,vnfs,rate\nx,nat,5", Chain("x", ("nat",), 5), "line 3: the rate has no unit"),
        (
            "name,vnfs,Rate (Mbps)\nx,nat,800k",
            Chain("x", ("nat",), 100),
            "line 2: a rate in k under 'Rate (Mbps)' is read as kbps",
        ),
        (
            "name,vnfs,rate,max_latency\nx,nat,5,20",
            Chain("x", ("nat",), 5, 0, 20),
            "line 2: max_latency has no unit, so it is in seconds",
        ),
        (
            "name,vnfs,rate,Priority (1 = highest)\nx,nat,5,1",
            Chain("x", ("nat",), 5, 1),
            "line 1: the higher priority is deployed first",
        ),
        ("name,vnfs,rate,protocol\nx,nat,5,/", Chain("x", ("nat",), 5), "line 2: planning ignores the match"),
    ],
)
def test_a_probable_slip_keeps_its_meaning_with_a_warning(tmp_path, table, chain, notice):
    read = planned(tmp_path, table)
    assert read.chains == [chain]
    assert read.notices[-1].startswith(notice)


@pytest.mark.parametrize(
    "rows",
    [
        "rate\nweb,nat,8Mbps\nmail,ids,250",
        "rate,Unit\nweb,nat,8,Mbit/s\nmail,ids,250,",
        "Rate (Mbps)\nweb,nat,8\nname,vnfs,rate\nmail,ids,250",
    ],
)
def test_a_bare_rate_among_rates_in_bits_gets_a_warning(tmp_path, rows):
    chains, (notice,) = planned(tmp_path, f"name,vnfs,{rows}")
    assert [chain.rate for chain in chains] == [1000, 250]
    assert notice.startswith(f"line {len(rows.splitlines())}: the rate has no unit")


def test_beside_one_rate_in_bits_only_a_bare_one_of_its_size_gets_a_warning(tmp_path):
    (notice,) = planned(tmp_path, "name,vnfs,rate\na,nat,8 Mbps\nb,nat,30\nc,nat,600\nd,nat,900").notices
    assert notice.startswith("line 3: the rate has no unit")


def test_a_vnf_may_be_written_with_spaces_for_its_hyphens(tmp_path):
    table = "name,vnfs,rate,protocol\nx,Load Balancer > NAT,3,tcp"
    assert requested(tmp_path, table, vnfs=["load-balancer", "nat"]).chains[0].vnfs == (
        "load-balancer",
        "nat",
    )


def test_a_second_block_that_may_list_the_vnfs_gets_a_warning(tmp_path):
    (notice,) = planned(tmp_path, CLEAN + "\nName,VNF,Throughput (pps)\nfw-1,firewall,900").notices
    assert notice.startswith("line 5: read as a header of chains; move the table")


def test_a_chain_may_be_called_total_or_name(tmp_path):
    assert [c.name for c in planned(tmp_path, "name,vnfs,rate\nTotal,nat,5\nname,nat,5").chains] == [
        "Total",
        "name",
    ]


def test_a_table_with_no_chains_says_so(tmp_path):
    assert planned(tmp_path, "name,vnfs,rate\n") == ([], ["holds no chains"])


def test_a_latency_beside_a_bottleneck_is_a_prediction_and_no_limit(tmp_path):
    table = "Chain,VNFs,Packets/s,Paths,Latency ms,Loss,Bottleneck\nmail,ids,250,1,1.2,0.00%,s1"
    assert planned(tmp_path, table) == (
        [MAIL],
        ["line 1: skipped the columns 'Paths', 'Latency ms', 'Loss', 'Bottleneck'"],
    )
    assert planned(tmp_path, "Chain,VNFs,pps,Latency ms\nmail,ids,250,1.5").chains[0].max_latency == 0.0015


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CLEAN + "voice,,100", "line 4, vnfs: is required"),
        (CLEAN + "voice,-,100", "line 4, vnfs: '-' names no VNF; write none"),
        (CLEAN + "\nvoice,nat", "line 5, rate: is required"),
        (CLEAN + "Total,,1250\nvoice,natt,100", "line 5, vnfs: unknown VNF 'natt'"),
        (CLEAN + "voice,nat || ids,100", "line 4, vnfs: 'nat || ids' has an empty step"),
        (CLEAN + "voice,Load Balancer > NAT,100", "line 4, vnfs: unknown VNF 'Load Balancer'"),
        (
            "name,vnfs,Rate 2027 (Mbps)\nx,nat,3",
            "line 1: the column 'rate' is missing; if 'Rate 2027 (Mbps)' is each chain's whole rate",
        ),
        (CLEAN + ",nat,100", "line 4, name: is required"),
        (CLEAN + "\nPhase,two,later\nvoice,natt,100", "line 6, vnfs: unknown VNF 'natt'"),
        (CLEAN + "Name,Rate\nnat,1800", "line 4: looks like a header, but lacks"),
        (CLEAN + "\nRate,Name,Kette\n100,voice,nat", "line 5: looks like a header, but lacks"),
        (
            "name,vnfs,Up (Mbps),Down (Mbps)\nx,nat,3,2",
            "line 1: the column 'rate' is missing; in place of 'Up",
        ),
        ("voice,nat,100\n" + CLEAN, "line 1: looks like a chain, but has no header above it"),
        ("Rate,Flow,Serviec chain\n100,voice,nat\n" + CLEAN, "line 2: looks like a chain, but has no header"),
        ("name,vnfs,rat\nvoice,nat,100\n" + CLEAN, "line 1: unknown column 'rat'; did you mean 'rate'?"),
        ("name,vnfs,Bandwidth\nx,nat,300", "line 2, rate: has no unit"),
        (
            "name,vnfs,Rate (x1000)\nx,nat,300",
            "line 2, rate: the header 'Rate (x1000)' has no unit that is known",
        ),
        ("name,vnfs,Rate (100 Mbit/s)\nx,nat,3", "line 2, rate: the header 'Rate (100 Mbit/s)' has no unit"),
        *(
            (f"name,vnfs,Rate ({unit})\nx,nat,3", f"line 2, rate: the header 'Rate ({unit})' has no unit")
            for unit in ("MiB/s", "Mega bits/s", "M-bit/s", "Mio. pps", "Mbps/Gbps")
        ),
        (with_column("Latency (milli-seconds)", "0.5"), "line 2, max_latency: the header"),
        (
            with_column("Source,Port,Destination", "any,80,any"),
            "line 1: the column 'Port' may be the source's",
        ),
        ("name,vnfs,Rate (ms)\nx,nat,3", "line 2, rate: 'ms' is not a unit for rate"),
        (
            "name,vnfs,Peak rate,Mean rate\nx,nat,3,2",
            "line 1: the columns 'Peak rate' and 'Mean rate' are for the same field",
        ),
        (with_column("Bandwidth", "8M"), "line 1: the columns 'rate' and 'Bandwidth' are for the same field"),
        (with_column("Latency", "20"), "line 2, max_latency: has no unit"),
        (with_column("Priority", "P1"), "line 2, priority: must be a number, not 'P1'; the higher number"),
        (with_column("Remarks", "500,"), "line 2: has more cells than the header"),
        (with_column("VNF 2", "ids"), "line 1: the columns 'vnfs' and 'VNF 2' are for the same field"),
        (
            "Chain   VNFs   Packets/s\n" + "\N{BOX DRAWINGS LIGHT HORIZONTAL}" * 24,
            "is a summary, which leaves fields out",
        ),
        ("<html><table></table></html>", "is HTML or XML"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_line(tmp_path, table, message):
    with pytest.raises(InputError, match=re.escape(f"chains.csv: {message}")):
        planned(tmp_path, table)


@pytest.mark.parametrize(
    ("title", "cell", "cause"),
    [
        ("priorty", "2", "did you mean 'priority'?"),
        ("Protokoll", "tcp", "did you mean 'protocol'?"),
        ("VLAN ID", "12", "might narrow the match"),
        ("DSCP", "46", "might narrow the match"),
        ("Zielport", "443", "might narrow the match"),
        ("Port (except)", "22", "might narrow the match"),
        ("Clients", "10.1.0.0/16", "might narrow the match"),
        ("Application", "https", "might narrow the match"),
        ("L7 Parameters", "url=/a", "might narrow the match"),
        ("From port", "80", "is not clear; for a range write Port min and Port max"),
        ("Latncy", "5 ms", "might be max_latency"),
        ("p99 latency", "5 ms", "might be max_latency"),
        ("Measure", "Mbit/s", "holds units"),
        ("Action", "deny", "says 'deny' in line 2, yet every row is deployed"),
        ("Permit/Deny", "DROP", "says 'DROP' in line 2, yet every row is deployed"),
        ("Decommissioned", "yes", "says 'yes' in line 2, yet every row is deployed"),
        ("Enabled", "x", "is empty in line 3, yet every row is deployed"),
        ("Port in", "443", "might narrow the match"),
        ("Destination (not)", "10.1.0.0/16", "might narrow the match"),
        ("App", "junos-https", "might narrow the match"),
        ("Last VNF", "ids", "might be a step"),
        ("IDS", "x", "might be a step"),
        ("One-way", "yes", "might be the opposite of symmetric"),
        ("", "17", "is in a column with no header"),
    ],
)
def test_a_column_that_may_be_more_than_notes_is_refused_until_the_user_skips_it(
    tmp_path, title, cell, cause
):
    with pytest.raises(InputError, match=re.escape(cause)) as refusal:
        planned(tmp_path, with_column(title, cell))
    skip = shlex.split(str(refusal.value).partition("--skip-column")[2])
    read = planned(tmp_path, with_column(title, cell), skip_columns=skip)
    assert read == ([WEB, MAIL], [f"line 1: skipped the column {repr(title) if title else 'D'}"])


def test_a_known_column_can_be_skipped_and_an_absent_one_is_noticed(tmp_path):
    read = planned(tmp_path, with_column("Priority", "High"), skip_columns=["priority", "Owner"])
    assert read == ([WEB, MAIL], ["has no column 'Owner' to skip", "line 1: skipped the column 'Priority'"])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("name,vnfs,Rtae Mbps,protocol,port", "x,nat,8,tcp,443"),
        ("name,vnfs,Bandwith (Mbit/s),protocol,port", "x,nat,8,tcp,443"),
        ("name,vnfs,rate,protocol,Destinaton port", "x,nat,1000,tcp,443"),
        ("name,vnfs,rate,protcol,port", "x,nat,1000,tcp,443"),
    ],
)
def test_following_a_hint_gives_what_was_meant(tmp_path, header, row):
    with pytest.raises(InputError) as refusal:
        requested(tmp_path, f"{header}\n{row}")
    wrong, right = re.search("unknown column '(.*?)'; did you mean '(.*?)'", str(refusal.value)).groups()
    (chain,) = requested(tmp_path, f"{header.replace(wrong, right)}\n{row}").chains
    assert (chain.to_chain(1000).rate, traffic(chain)) == (1000, ["tcp *>*:443"])


def test_each_quantity_may_have_a_column_of_units(tmp_path):
    table = "name,vnfs,rate,Unit,Latency,Unit\nx,nat,8,Mbit/s,20,ms"
    assert planned(tmp_path, table) == ([Chain("x", ("nat",), 1000, 0, 0.02)], [])


@pytest.mark.parametrize("title", ["Rate Megabit", "Rate M-bit/s", "Rate MiB/s", "K rate"])
def test_a_hint_never_drops_a_unit_that_it_does_not_know(tmp_path, title):
    with pytest.raises(InputError) as refusal:
        planned(tmp_path, f"name,vnfs,{title}\nx,nat,8")
    assert "did you mean" not in str(refusal.value)


def test_a_whole_problem_serves_as_a_file_of_chains(tmp_path):
    problem = {
        "vnfs": {},
        "switches": [],
        "servers": [],
        "chains": [{"name": "mail", "vnfs": ["ids"], "rate": 250}],
    }
    assert planned(tmp_path, json.dumps(problem), "p.json") == (
        [MAIL],
        ["is a whole problem; only its chains are read"],
    )


def test_a_probable_slip_in_yaml_gets_the_same_warning(tmp_path):
    chains, notices = planned(tmp_path, "- {name: x, vnfs: [nat], rate: 1G, max_latency: 20}", "c.yaml")
    assert chains == [Chain("x", ("nat",), 1e9, 0, 20)]
    assert [notice.partition(":")[0] for notice in notices] == ["chains[0].rate", "chains[0].max_latency"]
