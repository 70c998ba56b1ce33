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
        "chain_name,vnf_list,rate_mbps\nweb,nat > firewall,8\nmail,ids,2",
        "SFC name,VNF(s),Peak bandwidth in kbit/s\nweb,nat > firewall,8000\nmail,ids,2000",
        "name,vnfs,Rate (bit/s)\nweb,nat > firewall,8000k\nmail,ids,2M",
        "name,vnfs,Rate [MB/s]\nweb,nat > firewall,1\nmail,ids,250 pps",
        "name,vnfs,rate,unit\nweb,nat > firewall,8,Mbit/s\nmail,ids,250,pps",
        "name,vnfs,Rate (Mbit/s)\n,,[Mbit/s]\nweb,nat > firewall,8\nmail,ids,2",
        "name,vnfs,rate\n,,Mbit/s\nweb,nat > firewall,8\nmail,ids,2",
        "name,vnfs,rate\nweb,nat > firewall,1000\nname,vnfs,rate\nmail,ids,250",
        "name,vnfs,Rate\n-,-,Mbit/s\nweb,nat > firewall,8\nmail,ids,2",
        "name,vnfs,rate\nweb,NAT > Firewall,1000\nmail,IDS,250",
        "name,vnfs,rate\nweb,NAT + firewall,1000\nmail,ids,250",
        "name,VNF 1,VNF 2,VNF 3,rate\nweb,nat,firewall,-,1000\nmail,ids,,,250",
        "name,step10,step9,rate\nweb,firewall,nat,1000\nmail,,ids,250",
        "name,vnfs,Rate (pps)\nweb,nat > firewall,1000\n\nRate (Mbit/s),Name,VNFs\n2,mail,ids",
        "| name | vnfs | rate |\n|---|:---|--:|\n| web | nat > firewall | 1000 |\n| mail | ids | 250 |",
        with_column("max_latency", "-", "n/a"),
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
                ("Latency (measured ms)", "2"),
                ("Support team", "Network"),
                ("Project", "dns-migration"),
                ("Version", "2"),
                ("Sort", "2"),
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
            CLEAN + "Total,,1250\nHeadroom,,250",
            [
                "line 4: skipped as a total: 'Total, 1250'",
                "line 5: skipped as a footer: 'Headroom, 250'",
            ],
        ),
        (
            CLEAN + "\nVNF,Capacity (Mbps)\nnat,900",
            [
                "line 5: skipped as a footer: 'VNF, Capacity (Mbps)'",
                "line 6: skipped as a footer: 'nat, 900'",
            ],
        ),
        (
            CLEAN + "\nVersion,Date,Author\n2,May,ops",
            [
                "line 5: skipped as a footer: 'Version, Date, Author'",
                "line 6: skipped as a footer: '2, May, ops'",
            ],
        ),
        (
            "name,vnfs,Rate (Mbps)\nweb,nat > firewall,8\nBackbone (Gbps)\nmail,ids,2",
            [
                "line 3: skipped as a note: 'Backbone (Gbps)'",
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
            "name,vnfs,rate,max_latency\nx,nat,5,20",
            Chain("x", ("nat",), 5, 0, 20),
            "line 2: max_latency has no unit, so it is in seconds",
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


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CLEAN + "voice,,100", "line 4, vnfs: is required"),
        (CLEAN + "voice,-,100", "line 4, vnfs: '-' names no VNF; write none"),
        (CLEAN + "\nvoice,nat", "line 5, rate: is required"),
        (CLEAN + "Total,,1250\nvoice,natt,100", "line 5, vnfs: unknown VNF 'natt'"),
        (CLEAN + "voice,nat || ids,100", "line 4, vnfs: 'nat || ids' has an empty step"),
        (CLEAN + "voice,Load Balancer > NAT,100", "line 4, vnfs: unknown VNF 'Load Balancer'"),
        (CLEAN + ",nat,100", "line 4, name: is required"),
        (CLEAN + "\nPhase,two,later\nvoice,natt,100", "line 6, vnfs: unknown VNF 'natt'"),
        (CLEAN + "\nRate,Name,Kette\n100,voice,nat", "line 6: looks like a chain, but has no header"),
        ("voice,nat,100\n" + CLEAN, "line 1: looks like a chain, but has no header above it"),
        ("Rate,Flow,Serviec chain\n100,voice,nat\n" + CLEAN, "line 2: looks like a chain, but has no header"),
        ("name,vnfs,Bandwidth\nx,nat,300", "line 2, rate: has no unit"),
        (
            with_column("Source,Port,Destination", "any,80,any"),
            "line 1: the column 'Port' may be the source's",
        ),
        ("name,vnfs,Rate (ms)\nx,nat,3", "line 2, rate: 'ms' is not a unit for rate"),
        (with_column("Bandwidth", "8M"), "line 1: the columns 'rate' and 'Bandwidth' are for the same field"),
        ("name,vnfs,Peak rate,Traffic\nx,nat,3,2", "line 1: the columns 'Peak rate' and 'Traffic' are for"),
        ("name,vnfs,Peak rate,Mean rate\nx,nat,3,2", "line 1: the column 'Mean rate' might be about rate"),
        ("name,vnfs,,,rate\nweb,nat,firewall,,1000", "line 1: the column C has no title of its own"),
        (
            with_column("Source,Port,Destination,Port", "any,1,any,2"),
            "line 1: the column 'Port' appears twice",
        ),
        (CLEAN + "voice,nat-ids,100", "line 4, vnfs: unknown VNF 'nat-ids'"),
        (with_column("max_latency", "best effort"), "line 2, max_latency: 'best effort' is not a finite"),
        (with_column("Latency", "20"), "line 2, max_latency: has no unit"),
        (with_column("Priority", "P1"), "line 2, priority: must be a number, not 'P1'; the higher number"),
        (with_column("Remarks", "500,"), "line 2: has more cells than the header"),
        (with_column("VNF 2", "ids"), "line 1: the columns 'vnfs' and 'VNF 2' are for the same field"),
        (
            "Chain   VNFs   Packets/s\n" + "\N{BOX DRAWINGS LIGHT HORIZONTAL}" * 24,
            "is a summary, which leaves fields out",
        ),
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
        ("From port", "80", "might narrow the match, but is not Source, Destination, Protocol"),
        ("Latncy", "5 ms", "did you mean 'Latency'?"),
        ("Porr", "443", "did you mean 'Port'?"),
        ("tp_dst", "443", "might narrow the match"),
        ("portmin", "443", "might narrow the match"),
        ("Address family", "IPv6", "might narrow the match"),
        ("Hop limit", "8", "might be about max_hops"),
        ("Priority (1 = highest)", "1", "might be about priority"),
        ("Stpe 2", "ids", "might be a step"),
        ("p99 latency", "5 ms", "might be about max_latency"),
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
        ("One-way", "yes", "might be about symmetric"),
        ("", "17", "has no title of its own, but '17' in line 2"),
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
        ("name,vnfs,rate,protocol,Destinaton port", "x,nat,1000,tcp,443"),
        ("name,vnfs,rate,protcol,port", "x,nat,1000,tcp,443"),
    ],
)
def test_following_a_hint_gives_what_was_meant(tmp_path, header, row):
    with pytest.raises(InputError) as refusal:
        requested(tmp_path, f"{header}\n{row}")
    wrong, right = re.search(
        "the column '(.*?)' is not known; did you mean '(.*?)'", str(refusal.value)
    ).groups()
    (chain,) = requested(tmp_path, f"{header.replace(wrong, right)}\n{row}").chains
    assert (chain.to_chain(1000).rate, traffic(chain)) == (1000, ["tcp *>*:443"])


def test_each_quantity_may_have_a_column_of_units(tmp_path):
    table = "name,vnfs,rate,Unit,Latency,Unit\nx,nat,8,Mbit/s,20,ms"
    assert planned(tmp_path, table) == ([Chain("x", ("nat",), 1000, 0, 0.02)], [])


@pytest.mark.parametrize(
    "title", ["Rtae Mbps", "Rate Megabit", "Rate (MiB/s)", "Rate (x1000)", "Rate (100 Mbit/s)", "K rate"]
)
def test_a_title_or_a_unit_that_is_not_known_is_named_beside_the_valid_form(tmp_path, title):
    message = (
        f"line 1: the column 'rate' is missing, and {title!r} is not known; write a title such as 'Rate ("
    )
    with pytest.raises(InputError, match=re.escape(message)):
        planned(tmp_path, f"name,vnfs,{title}\nx,nat,8")


def test_a_service_outranks_a_rules_number_as_the_name(tmp_path):
    assert planned(tmp_path, "Rule ID,Service,VNFs,pps\n7,mail,ids,250").chains == [MAIL]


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


@pytest.mark.parametrize("titles", ["Flow name,Service name", "Rule name,Chain name", "Chain name,Rule name"])
def test_of_two_titles_for_a_name_the_leftmost_counts(tmp_path, titles):
    table = f"{titles},VNFs,Rate,Protocol,sport\nleft,right,nat,10,tcp,53\n"
    (chain,), _ = requested(tmp_path, table.encode())
    assert (chain.name, traffic(chain)) == ("left", ["tcp *:53>*"])
