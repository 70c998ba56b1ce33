"""The best routing on a given placement: a linear program whose paths are generated as they pay."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from stringer_engine.bounds.program import Program
from stringer_engine.model.flows import Flow, share_out
from stringer_engine.model.tree import Floats, Ints
from stringer_engine.search import parameters
from stringer_engine.search.relaxation.pools import Pools

_UNREACHABLE = 1e9


class Router:
    """Maximises the headroom, measured so that 1 is a peak of `reference`.

    Rows: each group's demand, each pool's capacity by VNF and rack, each switch, each link that has a
    rate. Columns: the headroom, then paths.
    """

    def __init__(self, pools: Pools, racks: Ints, reference: float) -> None:
        tree = pools.tree
        self.pools, self.racks, self.reference = pools, racks, reference
        groups, vnfs = pools.visits.shape
        self.length = np.array([len(group.steps) for group in pools.groups])
        self.steps = np.zeros((groups, self.length.max()), dtype=np.int64)
        for row, group in zip(self.steps, pools.groups, strict=True):
            row[: len(group.steps)] = group.steps
        chains, switches = [pools.chains[group.members[0]] for group in pools.groups], tree.switch_count
        ends = np.array([tree.ends(chain) for chain in chains])
        self.under, self.ends = (
            (tree.ancestor[places][..., None] == np.arange(switches)).any(axis=-2) * 1.0
            for places in (racks, ends)
        )
        """By rack, or by group and end, 1 for each switch from the root down to it."""
        # A hop limit rules out the racks that are too far. With no hop to spare, a path stays in one.
        most = np.array([np.inf if (n := tree.most_descents(chain)) is None else n for chain in chains])
        descents = (1 - self.ends[:, 0]) @ self.under.T + self.ends[:, 1] @ (1 - self.under.T)
        self.too_far = _UNREACHABLE * (descents > most[:, None])
        self.local = _UNREACHABLE * (descents.min(axis=1) >= most)
        # By switch, the rows of the network that going down to it loads, and going up from it.
        links, each = np.flatnonzero(np.isfinite(pools.link_rate)), np.eye(switches)
        self.down_rows = np.hstack([each, each[:, links], 0 * each[:, links]])
        self.up_rows = np.hstack([each[tree.parent[:switches]], 0 * each[:, links], each[:, links]])
        delay = tree.members[:switches] / tree.switch_rate
        self.delay = np.append(
            parameters.DELAY_WEIGHT * np.minimum(delay / np.median(delay), 10), np.zeros(2 * len(links))
        )

        self.unit = float(pools.rates.mean())
        self.pool_rows = slice(groups, groups + vnfs * len(racks))
        rates = np.concatenate([tree.switch_rate, np.tile(pools.link_rate[links], 2)])
        self.network_limits = np.minimum(rates * reference / self.unit, 1e6)
        self.network_rows = slice(self.pool_rows.stop, self.pool_rows.stop + len(rates))
        self.program = Program(np.zeros(self.network_rows.stop))
        headroom = np.zeros(self.program.rows)
        headroom[:groups] = np.maximum(pools.rates, 1e-5 * self.unit)
        np.add.at(headroom, self.pool_rows.stop + ends[:, 0], pools.rates)
        self.program.add_columns(headroom[None] / self.unit, np.array([float(groups)]))
        self.paths = np.zeros((0, 1 + self.steps.shape[1]), dtype=np.int64)
        """For each path's column, its group and then the rack of each step."""
        self.work = 0.0
        """A count of the arithmetic done so far, in about microseconds."""

    def solve(
        self, capacity: Floats, floor: float = 0, in_time: Callable[[], bool] = lambda: True, gap: float = 0
    ) -> float:
        """The best value for capacities by VNF and rack; only an estimate once it is below the floor."""
        self.open = capacity > 0
        pool_limits = np.minimum(capacity.ravel() * self.reference / self.unit, 1e6)
        self.program.set_limits(np.concatenate([np.zeros(len(self.steps)), pool_limits, self.network_limits]))
        return self._optimize(floor, in_time, gap)

    def share_servers(self, rates: Floats, rack: Ints, stock: Ints, budget: int) -> Floats:
        """By VNF and site, the best fractions of servers. Each site has its `rates`, `rack` and `stock`."""
        program, (vnf, site) = self.program, np.nonzero(rates)
        self.open = np.zeros((len(rates), len(self.racks)), dtype=bool)
        self.open[vnf, rack[site]] = True
        program.set_limits(np.append(np.zeros(self.pool_rows.stop), self.network_limits))
        program.add_rows(np.append(stock, budget))
        pool_row = self.pool_rows.start + vnf * len(self.racks) + rack[site]
        rows = np.column_stack(
            [pool_row, self.network_rows.stop + site, np.full(len(site), program.rows - 1)]
        )
        columns = np.column_stack([-rates[vnf, site] * self.reference / self.unit, np.ones((len(site), 2))])
        program.add_columns(columns, np.zeros(len(site)), rows)
        self._optimize(0, lambda: True, parameters.RELAXATION_GAP)
        shares = np.zeros(rates.shape)
        shares[vnf, site] = program.values[1 : 1 + len(site)]
        return shares

    def _optimize(self, floor: float, in_time: Callable[[], bool], gap: float) -> float:
        """Adds paths until the value is within `gap` of the best, or is sure to stay below the floor."""
        program, groups = self.program, len(self.steps)
        others = len(program.values) - len(self.paths)
        if gap and not len(self.paths):
            self._add(self._local_paths())
        for _ in range(parameters.MOST_ROUNDS):
            before = program.pivots
            program.solve()
            self.work += 500 + len(self.paths) + (program.pivots - before) * (10 + program.rows / 10)
            value = program.value / groups
            paths, gains = self._paths_that_pay()
            # No set of paths can add more than the best one's gain on all of each group's traffic.
            most = value * (1 + float(gains @ self.pools.rates) / self.unit / groups)
            if not len(paths) or 0 < most < max(floor, value * (1 + gap)) or not in_time():
                break
            if len(self.paths) > 4 * program.rows:
                self.paths = self.paths[program.drop_worst_columns(others, 2 * program.rows)[others:]]
            self._add(paths)
        return value

    def _local_paths(self) -> Ints:
        """Each group in each rack that has all its VNFs. The best solution is mostly made of these."""
        is_step = np.arange(self.steps.shape[1]) < self.length[:, None]
        group, rack = np.nonzero(
            (self.open[self.steps] | ~is_step[..., None]).all(axis=1) & (self.too_far == 0)
        )
        return np.column_stack([group, *[rack] * self.steps.shape[1]])

    @property
    def headroom(self) -> float:
        return float(self.program.values[0])

    def flows(self) -> list[Flow] | None:
        """The last solution, by chain; None if it leaves a group without a path."""
        pools, amounts = self.pools, self.program.values[1:]
        routes = defaultdict(list)
        for column in np.flatnonzero(amounts > 1e-10):
            group, racks = self.paths[column, 0], self.paths[column, 1:]
            racks = racks[: self.length[group]]
            if self.open[pools.groups[group].steps, racks].all():
                routes[int(group)].append((self.racks[racks].tolist(), float(amounts[column])))
        if len(routes) < len(pools.groups):
            return None
        return [
            f
            for group, own in routes.items()
            for f in share_out(pools.chains, pools.groups[group].members, own)
        ]

    def capacity_prices(self) -> Floats:
        """By VNF and rack, what one more packet per second of capacity would add to the last value."""
        worth, visit, reach, between, ahead = self._prices()
        prices = self.program.prices[self.pool_rows].reshape(self.open.shape)
        # The program knows no path through an empty pool, so its price there is what the best would gain.
        unpriced = np.zeros(self.open.shape)
        for step, vnfs in enumerate(self.steps.T):
            gain, going = worth[:, None] - reach - visit[vnfs] - ahead[step], self.length > step
            np.maximum.at(unpriced, vnfs[going], gain[going])
            reach = self._onward(reach + np.where(self.open, visit, _UNREACHABLE)[vnfs], between.T)
        return np.asarray((prices + unpriced * ~self.open) * self.reference / self.unit / len(self.steps))

    def _onward(self, cost: Floats, between: Floats) -> Floats:
        """By group and rack, the least of going on to some rack and paying its cost."""
        return np.asarray(
            np.minimum(cost, ((cost + self.too_far)[:, None, :] + between).min(axis=2) + self.local[:, None])
        )

    def _prices(self) -> tuple[Floats, Floats, Floats, Floats, list[Floats]]:
        """A unit of each group's worth; the costs of a visit, the first leg and a leg between racks; and by
        step, group and rack, the least cost of all that follows."""
        prices, under = self.program.prices, self.under
        network = prices[self.network_rows]
        down, up = self.down_rows @ (network + self.delay), self.up_rows @ (network + self.delay)

        def legs(starts: Floats, ends: Floats) -> Floats:
            return np.asarray((starts @ up)[:, None] + ends @ down - (starts * (up + down)) @ ends.T)

        visit = prices[self.pool_rows].reshape(self.open.shape) + network[self.racks]
        between, last = legs(under, under), legs(under, self.ends[:, 1]).T
        ahead = [last]
        for step in range(self.steps.shape[1] - 1, 0, -1):
            onward = self._onward(
                np.where(self.open, visit, _UNREACHABLE)[self.steps[:, step]] + ahead[0], between
            )
            ahead.insert(0, np.where((self.length > step)[:, None], onward, last))
        return prices[: len(last)], visit, legs(self.ends[:, 0], under) + self.too_far, between, ahead

    def _paths_that_pay(self) -> tuple[Ints, Floats]:
        """Up to two paths for each group that are worth more than they cost, and each group's best gain."""
        worth, visit, first, between, ahead = self._prices()
        visit = np.where(self.open, visit, _UNREACHABLE)
        gain = worth[:, None] - first - visit[self.steps[:, 0]] - ahead[0]
        known = np.isin(np.arange(len(gain)), self.paths[:, 0])
        starts = np.argsort(-gain, axis=1, kind="stable")[:, :2]
        pays = np.take_along_axis(gain, starts, 1) > np.where(known, 1e-9, -_UNREACHABLE / 2)[:, None]
        groups, racks = np.nonzero(pays)[0], [starts[pays]]
        for step in range(1, self.steps.shape[1]):
            onward = (
                between[racks[-1]] + visit[self.steps[groups, step]] + (ahead[step] + self.too_far)[groups]
            )
            moves = (self.length[groups] > step) & (self.local[groups] == 0)
            racks.append(np.where(moves, onward.argmin(axis=1), racks[-1]))
        return np.stack([groups, *racks], axis=1), np.maximum(gain.max(axis=1), 0)

    def _add(self, paths: Ints) -> None:
        groups, racks, each = paths[:, 0], paths[:, 1:], np.arange(len(paths))
        moves = np.diff(
            self.under[racks], axis=1, prepend=self.ends[groups, :1], append=self.ends[groups, 1:]
        )
        network = (moves > 0).sum(axis=1) @ self.down_rows + (moves < 0).sum(axis=1) @ self.up_rows
        columns = np.hstack([np.zeros((len(paths), self.pool_rows.stop)), network])
        columns[each, groups] = -1
        for step, rack in enumerate(racks.T):
            going = self.length[groups] > step
            columns[each, self.pool_rows.start + self.steps[groups, step] * len(self.racks) + rack] += going
            columns[each, self.pool_rows.stop + self.racks[rack]] += going
        self.program.add_columns(columns, -network @ self.delay)
        self.paths = np.concatenate([self.paths, paths])
