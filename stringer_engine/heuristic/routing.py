"""The best routing on a given placement: a linear program whose paths are generated as they pay."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from stringer_engine.bounds.program import Program
from stringer_engine.heuristic.bulk import Bulk
from stringer_engine.model.flows import Flow, share_out
from stringer_engine.model.tree import Floats, Ints

_DELAY_WEIGHT = 3e-5
"""Of a switch's delay against headroom: enough to break ties, too little to cost any."""
_UNREACHABLE = 1e9
_MOST_ROUNDS = 60


class Router:
    """Maximises the headroom, measured so that 1 is a peak of `reference`.

    Rows: each group's demand, each pool's capacity by VNF and rack, each switch, each link that has a
    rate. Columns: the headroom, then paths.
    """

    def __init__(self, bulk: Bulk, racks: Ints, reference: float) -> None:
        tree = bulk.tree
        self.bulk, self.racks, self.reference = bulk, racks, reference
        groups, vnfs = bulk.visits.shape
        self.length = np.array([len(group.steps) for group in bulk.groups])
        self.steps = np.zeros((groups, self.length.max()), dtype=np.int64)
        for row, group in zip(self.steps, bulk.groups, strict=True):
            row[: len(group.steps)] = group.steps
        self.under: Floats = (tree.ancestor[racks][:, :, None] == np.arange(tree.switch_count)).any(
            axis=1
        ) * 1.0
        """By rack and switch, 1 if the rack is in the switch's subtree."""

        # By switch, the rows of the network that one entry into its subtree loads.
        links = np.flatnonzero(np.isfinite(bulk.link_rate))
        each = np.eye(tree.switch_count)
        self.entry_rows = np.hstack([each + each[tree.parent[: tree.switch_count]], each[:, links]])
        self.entry_rows[0, 0] = 1
        delay = self.entry_rows[:, : tree.switch_count] @ (
            tree.members[: tree.switch_count] / tree.switch_rate
        )
        self.entry_delay = _DELAY_WEIGHT * np.minimum(delay / np.median(delay), 10)

        self.unit = float(bulk.rates.mean())
        self.pools = slice(groups, groups + vnfs * len(racks))
        self.network_limits = (
            np.concatenate([tree.switch_rate, bulk.link_rate[links]]) * reference / self.unit
        )
        self.network_limits = np.minimum(self.network_limits, 1e6)
        self.program = Program(np.zeros(self.pools.stop + len(self.network_limits)))
        busy = bulk.pool_totals(bulk.locked, bulk.work)[:, racks].ravel()
        demand = np.maximum(bulk.rates, 1e-5 * self.unit)
        headroom = np.concatenate([demand, busy, bulk.switch_load, bulk.entries[links]]) / self.unit
        self.program.add_columns(headroom[None], np.array([float(groups)]))
        self.paths = np.zeros((0, 1 + self.steps.shape[1]), dtype=np.int64)
        """For each path's column, its group and then the rack of each step."""
        self.work = 0.0
        """A count of the arithmetic done so far, in about microseconds."""

    def solve(self, capacity: Floats, give_up_below: float = -np.inf) -> float:
        """The best value for capacities by VNF and rack; only an estimate once it is below the floor."""
        program, groups = self.program, len(self.steps)
        self.open = capacity > 0
        pool_limits = np.minimum(capacity.ravel() * self.reference / self.unit, 1e6)
        self.limits = np.concatenate([np.zeros(groups), pool_limits, self.network_limits])
        program.set_limits(self.limits)
        for _ in range(_MOST_ROUNDS):
            before = program.pivots
            program.solve()
            self.work += 500 + len(self.paths) + (program.pivots - before) * (10 + program.rows / 10)
            value = float(program.prices @ self.limits) / groups
            paths, gains = self._paths_that_pay()
            # No set of paths can add more than the best one's gain on all of each group's traffic.
            most = value * (1 + float(gains @ self.bulk.rates) / self.unit / groups)
            if not len(paths) or (value > 0 and most < give_up_below):
                break
            if len(self.paths) > 4 * program.rows:
                self.paths = self.paths[program.drop_worst_columns(1, 2 * program.rows)[1:]]
            self._add(paths)
        return value

    @property
    def headroom(self) -> float:
        return float(self.program.values[0])

    def flows(self) -> list[Flow] | None:
        """The last solution, by chain; None if it leaves a group without a path."""
        bulk, amounts = self.bulk, self.program.values[1:]
        routes = defaultdict(list)
        for column in np.flatnonzero(amounts > 1e-10):
            group, racks = self.paths[column, 0], self.paths[column, 1:]
            racks = racks[: self.length[group]]
            if self.open[bulk.groups[group].steps, racks].all():
                routes[int(group)].append((self.racks[racks].tolist(), float(amounts[column])))
        if len(routes) < len(bulk.groups):
            return None
        return [
            f
            for group, own in routes.items()
            for f in share_out(bulk.chains, bulk.groups[group].members, own)
        ]

    def capacity_prices(self) -> Floats:
        """By VNF and rack, what one more packet per second of capacity would add to the last value."""
        worth, visit, first, between = self._prices()
        closed = np.where(self.open, visit, _UNREACHABLE)
        ahead = self._costs_ahead(closed, between)
        prices = self.program.prices[self.pools].reshape(self.open.shape).copy()
        # The program knows no path through an empty pool, so its price there is what the best would gain.
        unpriced = np.zeros(self.open.shape)
        reach = np.broadcast_to(first, ahead[0].shape)
        for step, vnfs in enumerate(self.steps.T):
            gain = worth[:, None] - reach - visit[vnfs] - ahead[step]
            going = self.length > step
            np.maximum.at(unpriced, vnfs[going], gain[going])
            reach = ((reach + closed[vnfs])[:, :, None] + between).min(axis=1)
        return (prices + unpriced * ~self.open) * self.reference / self.unit / len(self.steps)

    def _prices(self) -> tuple[Floats, Floats, Floats, Floats]:
        """What a unit of each group is worth, and costs of a visit, of the first rack and between racks."""
        prices = self.program.prices
        network = prices[self.pools.stop :]
        entry = self.entry_rows @ network + self.entry_delay
        first = self.under @ entry
        between = first - (self.under * entry) @ self.under.T
        return (
            prices[: self.pools.start],
            prices[self.pools].reshape(self.open.shape) + network[self.racks],
            first,
            between,
        )

    def _costs_ahead(self, visit: Floats, between: Floats) -> list[Floats]:
        """By step, group and rack, the least cost of the later steps."""
        ahead = [np.zeros((len(self.steps), len(self.racks)))]
        for step in range(self.steps.shape[1] - 1, 0, -1):
            onward = (visit[self.steps[:, step]] + ahead[0])[:, None, :] + between
            ahead.insert(0, onward.min(axis=2) * (self.length > step)[:, None])
        return ahead

    def _paths_that_pay(self) -> tuple[Ints, Floats]:
        """Up to two paths for each group that are worth more than they cost, and each group's best gain."""
        worth, visit, first, between = self._prices()
        visit = np.where(self.open, visit, _UNREACHABLE)
        ahead = self._costs_ahead(visit, between)
        gain = worth[:, None] - first - visit[self.steps[:, 0]] - ahead[0]
        known = np.isin(np.arange(len(gain)), self.paths[:, 0])
        starts = np.argsort(-gain, axis=1, kind="stable")[:, :2]
        pays = np.take_along_axis(gain, starts, 1) > np.where(known, 1e-9, -_UNREACHABLE / 2)[:, None]
        groups, racks = np.nonzero(pays)[0], [starts[pays]]
        for step in range(1, self.steps.shape[1]):
            onward = between[racks[-1]] + visit[self.steps[groups, step]] + ahead[step][groups]
            racks.append(np.where(self.length[groups] > step, onward.argmin(axis=1), racks[-1]))
        return np.stack([groups, *racks], axis=1), np.maximum(gain.max(axis=1), 0)

    def _add(self, paths: Ints) -> None:
        groups, racks, each = paths[:, 0], paths[:, 1:], np.arange(len(paths))
        columns = np.zeros((len(paths), self.program.rows))
        columns[each, groups] = -1
        entries = np.maximum(np.diff(self.under[racks], axis=1, prepend=0), 0).sum(axis=1)
        columns[:, self.pools.stop :] = entries @ self.entry_rows
        for step, rack in enumerate(racks.T):
            going = self.length[groups] > step
            columns[each, self.pools.start + self.steps[groups, step] * len(self.racks) + rack] += going
            columns[each, self.pools.stop + self.racks[rack]] += going
        self.program.add_columns(columns, -entries @ self.entry_delay)
        self.paths = np.concatenate([self.paths, paths])
