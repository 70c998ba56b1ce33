"""The numbers that tune the search, under the stages that use them. None decides whether a plan is valid.

*Effort* is counted in the kernel's steps, 5 to 15 million a second. Unlike seconds, steps repeat.
A cost of 1 is that of one more unit of load on a server that is at its goal.
After a change, run `scripts/benchmark-engine stages operators planted` on another `--seed`.
"""


class Share:
    """All sharing of time: the most that each stage may take of what is left when it starts."""

    KEEP_CURRENT = 1.0
    CONSTRUCT = 0.5  # For mending a first plan. Building it takes as long as it must.
    ADMIT_MORE = 0.8
    CHOOSE_SERVERS = 0.8
    RELAX = 0.5
    LOWER_PEAK = 0.85
    RETIRE_SERVERS = 0.6
    LOWER_LATENCY = 0.9  # The rest is for working out the plan's figures.
    MIP_CHAINS = 0.6
    MIP_PEAK = 0.6
    MIP_CHANGES = 0.7
    MIP_DELAY = 0.5
    PAPERS_MIP = 0.95
    ONE_BUDGET = 0.5  # Within a stage that tries several numbers of servers.
    ONE_PRIORITY = 0.5  # Within the solver's choice of chains.
    FRONTIER = 0.88  # Making plans of many large candidates takes time too.
    FRONTIER_CHAINS = 0.5  # For choosing the chains that all its points deploy.
    FRONTIER_POINT = 1 / 24  # At least, so that a frontier that is cut short still has finished points.


# Effort
EFFORT_EACH = 4000  # For each chain and server, in one stage.
EFFORT_EACH_PAIR, EFFORT_SMALL = 5000, 1e7  # A small problem gets this much more for each pair, up to that.
THOROUGH = 12.0  # How many times the heuristic's effort `auto` makes afterwards.
FRONTIER_EFFORT = 4.0  # The multiple of the heuristic's effort for all the points of a frontier together.
FIRST_EFFORT = 0.05  # Its part for mending a first plan when there is no time at all.
MOST_TO_MEND = 2048  # Servers. On more that would take seconds, so a greedy plan is left to `admit_more`.
LIVE_EFFORT = 0.1  # Its part for a change to a plan in force.

# Sizes, in servers
WHOLE_TREE = 32  # Up to here a path search covers every rack, and above it a sample.
WHOLE_TREE_LIVE = 2048  # The same on a live network, where a chain that is refused is a user's request.
SMALL = 64  # Up to here a failed admission is tried again from a new construction.
LARGE = 256  # Above this a search does not start afresh when it is stuck, and is content near the bound.

# Ties
LATENCY_OVER_SERVERS = 2  # Where the target is out of reach, 2% of the servers are worth 1% of latency.
PATHS_OVER_LATENCY = 0.005  # Every path takes flow entries, so twice as many must gain a third of a percent.

# Costs
PENALTY = 30.0  # For load above a goal, and for a late chain.
FIRM = 100  # Multiplies that where the goal must hold from the first move, as on a live network.
STRICT = 1e4  # Multiplies it where no chain may be late. No penalty grows further than this.
OPENING = 3.0  # An instance is started rather than pass a goal, but not merely to shorten a queue.
LIVE_MOVE = 3.0  # For each path that moves on a live network, so that none moves for latency alone.
PATH_COST, PATH_COST_MENDING = 0.002, 0.04  # Splitting a path always gains a little, so each has a cost.
PATHS_EACH = 1.0  # Above this many paths for each chain and server, their cost rises steeply.
GOAL_MARGIN = 0.006  # Penalties begin this far under a goal, or loads would hover round it for ever.
LATENCY_MARGIN = 0.009  # Penalties begin this far under a latency limit.
BEND, LATENCY_BEND = 0.1, 0.03  # Over this excess a penalty triples, so that excess is spread evenly.
BUSIEST = 0.9  # The highest load at which a queue's delay is estimated.

# `construct`
TIGHT = 0.9  # A chain that needs its servers below this part of the others' load gets idler ones.
FULLEST = 0.96  # Where not all chains fit, instances are placed for those that fill the servers this far.
FAR_ABOVE = 1.1  # Of the bound. From a higher peak, `auto` constructs again.
IDLEST = 0.05  # No server is kept idler than this for it.
COMFORT = 0.6  # Servers are packed into few racks while the switches stay below this part of the peak.
SWITCH_MARGIN = 0.92  # Whole servers fit a mix of VNFs only roughly, so switches are planned this far under.
LINK_MARGIN = 0.95  # Links are planned this far under their rates.
TOLL, TOLL_FROM = 0.1, 0.6  # Part of the penalty, on a switch or link that will be this full or fuller.
STEP, LIVE_STEP = 0.1, 0.04  # How far beyond a goal one path may take a node.
LIVE_SLIVER = 1e-3  # Room under a goal that is not worth a path.
MANY_VNFS = 32  # With more on a large tree, a few racks seldom hold a chain's, so paths are dealt in bulk.
BATCHES = 50  # The chains that cannot be dealt are searched for in so many parts.
FEW_LINK_RATES = 4  # With more, each server's VNF is matched to its link.
NEGLIGIBLE = 0.05  # Traffic with an end in a rack gets no server there for less than this part of one.
ATTEMPTS = 6  # To admit a chain. Each cares more for its latency, and sends smaller pieces.
DRAWS = 4  # Random racks that are searched for it at first.
ADMISSION_EFFORT = 1000  # For each chain on average. Where many do not fit, the others get only a glance.

# The linear programs of `construct` and `relax`
MOST_ROWS = 600  # Of the linear program that places the instances of a construction.
SEARCH_ROWS, SEARCH_ROWS_THOROUGH = 300, 800  # Of the one that is solved for many placements.
MOST_RACKS = 64  # Of either program. Pricing their paths takes time in proportion to the square.
MATCHED_AT_ONCE = 1024  # Servers in one program that matches them to VNFs, so that the time stays linear.
MOST_PAIRS = 8000  # Of a mix of VNFs and a rack, in that program.
MOST_COLUMNS = 20_000  # Of that program, which then takes about four seconds.
GATHERING = 1e-3  # The weight of its tie-break, which puts like chains in the same racks.
IDLE_CLASS = 0.75  # Chains that need servers below this part of the others' load get servers of their own.
FEW_IDLE = 0.1  # Unless they would take less than this part of the servers.
ROUNDING_LOSS = 1.2  # A relaxed plan this far above the expected peak is of no use.
MOST_CELLS = 2_000_000  # Of any table in a relaxation, such as that of chains by VNFs.
MOST_ROUNDS = 60  # Of adding paths to it.
RELAXATION_GAP = 0.003  # How close to its optimum a construction needs it.
PEAK_MARGIN = 1.025  # The peak may end this far above the expected one before a link is overloaded.
FULL = 0.95  # A switch or link this close to the peak or to its rate makes the relaxation worth running.
RELAXATION_WORK, MOST_RELAXATION_WORK = 12_000, 800_000  # In about microseconds: for each server, and in all.
MOST_SORTS = 1100  # Of servers, by rack, kind and VNF. The search holds many figures for each pair of them.
DELAY_WEIGHT = 1.5e-5  # Of a switch's delay against headroom: enough to break ties, too little to cost any.
ESTIMATES_KEPT = 40  # The placements whose prices guide the next step.
NEIGHBOURS = 6  # Placements tried in vain before its search steps to the best of them anyway.
SCALING_STEP = 0.3  # A packet pays three kinds of price, and their steps together must not overshoot.
SCALING_MOMENTUM, SCALING_BRAKE = 0.98, 0.2  # A price that has overshot loses this part of its momentum.
SCALING_PRESSURE = 0.04  # How far below what has been reached the level is set at first.

# Mending, in every stage, and `admit_more`
TEMPERATURE = 0.1  # A move that costs this much is taken about one time in three.
FOCUS = 0.9  # The share of the moves that start at a violation.
RESHAPING, RESHAPING_FOR_LATENCY = 0.28, 0.6  # The share that change what a server runs.
NOISE = 0.03  # Chance in the cost of a host.
STINTS = 150  # A stage's effort is spent in this many parts, between which progress is judged.
SHORTEST_STINT, LONGEST_STINT = 3e3, 4e5
PROGRESS = 0.9  # Violations must fall to this part for a stint to count as progress.
PATIENCE, MOST_PATIENCE = 6, 40  # Stints without it. The last few violations are the most worth waiting for.
PENALTY_STEP, PENALTY_GROWTH = 0.04, 1.002  # Mostly by addition: penalties that multiply drown other costs.
FORGETTING = 0.994  # What is left of a raised penalty each time that loads are worked out anew.
TOLL_STEP = 0.25  # How fast the price of a node follows its load.
FIRST_RISE = 0.02  # Of the goal when mending stalls, and less with more effort. Each further rise doubles.
ROOM_TO_MEND = 1.12  # Over an estimate of the peak: a goal that leaves room to mend the rules.
TAIL = 0.05  # The part of the work that waits, when a draft is made valid, until all before it is in.
RULED_OUT = 0.25  # The part of a failure that a chain counts for if the bound rules it out.
DISPLACED = 1.0  # Chains of a lower priority give way to this many times the work that is to be admitted.
MOST_FAILURES = 12  # Chains that are tried in vain before admission ends.

# The moves of every stage, as the chance of each choice
AT_HOST = 0.3  # A move that has no violation to mend starts at a server and not at a chain.
EXCHANGE = 0.4  # Two like chains trade places.
TWINS_SMALLER, TWINS_LARGER = 12, 8  # The other is among so many of the next smaller and larger chains.
FARTHER = 0.65  # The other server is sought one level further up the tree.
NEAR_ENDS = 0.4  # It is sought round the chain's ingress or egress instead.
SWAP, STOP = 0.5, 0.1  # Of the moves that change what a server runs. The others start an instance.
OTHER_STEP = 0.3  # That instance is for another step of the chain.
PARTLY = 0.3  # Only part of a path's traffic moves.
CROWD, CROWD_RESHAPING = 0.8, 0.4  # Other paths of the two servers move too.
SPREAD, SPREAD_EXCHANGING = 0.3, 0.55  # So do those of one more server, again and again.
SAME_RACK = 0.4  # That server is in the rack of one of the two.
IN_PIECES = 0.1  # A chain is routed again in several equal parts.
NEXT_PATH = 0.6  # In picking one of a chain's paths, the next is taken instead.
MOVE_PARTNER = 0.8  # A chain without a path pushes away one that it is kept apart from.
OWN_RACK = 0.7  # It starts an instance that it lacks in its own rack.
WINDOW = 16  # The most servers of one rack that a path search looks at.
REACH = 256  # The most that it passes in looking further for one with room.
MOST_BANS = 4  # Nodes that may turn out too full before it gives up.

# `lower_peak`, `choose_servers` and `retire_servers`
CLOSE_ENOUGH = 1.01  # Of the bound. On a large tree, the heuristic's effort is not spent on coming closer.
NARROWEST, NARROWEST_LARGE = 1.01, 1.002  # A bisection of the goal ends at this ratio, and starts again.
FIRST_GOAL = 1.02  # Of the bound, at most.
GOAL_STEP = 0.4  # The next goal is this far from the one that failed towards the best peak.
FIRST_STRIDE, STRIDE_GROWTH = 0.015, 1.5  # Where that is too bold, how far below the best peak a goal may be.
MORE_PATIENCE = 0.5  # What each new bisection adds to the patience. A large tree gets only one more.
FEWEST_EMPTIED = 0.2  # The least chance of each rack to start afresh with it, on a small tree.
EFFORT_EACH_GOAL = 1e-3  # The part of the effort that each goal counts for, however soon it is decided.
LOST = 1 / 8  # With more violations for each server after a failure, a large tree goes back to its best plan.
MOST_MORE_SERVERS = 0.04  # The first step up from the fewest servers that the bound allows.
MOST_BUDGETS = 12  # Numbers of servers that are tried for the paper's weighted objective.
RETIREMENT_FAILURES = 3  # Servers that are tried in vain before no more are emptied.

# `lower_latency`
MOST_TO_COOL = 2048  # Servers. On more, the heuristic's effort would change next to nothing.
SHORTENING_WORK, MOST_SHORTENING_WORK = 3000, 60_000  # Of the relaxation in one round, as above.
MOST_LATENCY_EFFORT = 2e6  # For one round of cooling.
HEAT, COOLING_STEPS = 0.1, 10  # The first temperature of a round. It falls to a hundredth in so many steps.
EFFORT_TO_COOL = 5000  # For each chain and server. With less, a round starts cooler.
LATENCY_PROGRESS = 0.998  # Rounds end when latency no longer falls to this part.
LATENCY_PATIENCE = 2  # Rounds that it may take to do so.
LOOSE = 0.8  # Twice as many if most servers are under this part of the peak, since rounds then differ more.

# `keep_current`, `replan` and `Incumbent`
MOST_PASSES = 6  # Room made late in one pass may suit a chain that was refused early in it.
WORTH_MOVING = 0.03  # The least fall in utilization for which load moves, unless it reaches the target.
SHORTLIST = 8  # Servers searched first for each VNF of a new chain, and the most chains that get a shortlist.
SPARE_TIME = (0.9, 0.3)  # Of the time that other chains have to spare, what each further attempt may take.

# The solver
LARGEST_MIP = 12_000  # For `auto`, in steps of distinct chains times switches; about 256 servers.
MOST_SPECIAL_CHAINS = 40  # With more that have rules of their own, the solver waits for the local search.
