"""Day-ahead power prices: the negated Lagrangian dual of a PGLib-UC unit commitment instance.

There is an energy price and a reserve price for each hour. Each thermal plant is a term, and keeps
its shortest runs and rests, one start-up cost and a piecewise linear running cost. The last term is
the system: demand, reserve and renewables. Ramping is left out, and any plant may switch at once.
"""

import json

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import plbl
from benchmarks.problems import data

# The files, and the least values that HiGHS finds.
MARKETS = {
    "RTS-GMLC": ("rts_gmlc_2020-01-27", -1165015.924291),
    "California": ("ca_2014-09-01_reserves_3", -48138.274011),
}
OFF, ON = 0, 1


class Market:
    def __init__(self, name: str) -> None:
        file, self.f_star = MARKETS[name]
        case = json.loads(data.path(f"{file}.json").read_text())
        plants, self.hours = list(case["thermal_generators"].values()), case["time_periods"]
        points = max(len(plant["piecewise_production"]) for plant in plants)
        self.output, self.cost = np.zeros((2, len(plants), points))
        for row, plant in enumerate(plants):
            curve = [(point["mw"], point["cost"]) for point in plant["piecewise_production"]]
            padded = np.pad(curve, [(0, points - len(curve)), (0, 0)], "edge")
            self.output[row], self.cost[row] = padded.T
        keys = "time_down_minimum", "time_up_minimum", "unit_on_t0", "must_run"
        *shortest, self.initial, self.must_run = np.array([[p[k] for p in plants] for k in keys])
        self.shortest = np.maximum(shortest, 1)
        self.start_up = np.array([plant["startup"][0]["cost"] for plant in plants])
        self.needs = np.array([case["demand"], case["reserves"]])
        self.renewable = np.zeros((2, self.hours))  # the least and the most
        for farm in case["renewable_generators"].values():
            self.renewable += farm["power_output_minimum"], farm["power_output_maximum"]
        self.prices = plbl.sets.Box(np.repeat([-np.inf, 0], self.hours), np.inf)

    def terms(self, prices: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Each term's profit, what it supplies as `aux`, and its gradient."""
        prices = prices.reshape(2, self.hours)
        offers = np.stack([self.output, self.output[:, -1:] - self.output], axis=-1)
        margins = offers @ prices - self.cost[..., None]
        profits, running = self._schedule(margins.max(axis=1))
        chosen = np.take_along_axis(offers, margins.argmax(axis=1)[..., None], axis=1)
        supply = np.zeros((len(profits) + 1, 2, self.hours))
        supply[:-1] = (running[..., None] * chosen).swapaxes(1, 2)
        supply[-1, 0] = np.choose(prices[0] > 0, self.renewable)
        surplus = supply.copy()
        surplus[-1] -= self.needs
        values = np.append(profits, np.vdot(surplus[-1], prices))
        return (values, supply), surplus.reshape(len(values), -1)

    def _schedule(self, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best profits, as longest paths whose arcs are runs and rests; and the hours on."""
        plants, clock = np.arange(len(margins)), np.arange(self.hours + 1)
        idle = np.outer(-1e30 * self.must_run, np.ones(self.hours))
        hourly = np.stack([idle, margins])
        # `best[mode, plant, t]` is the profit from t on, if a stretch in that mode begins then.
        best, ends = np.zeros((2, *plants.shape, clock.size)), {}

        def stretch(t: int, least: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
            totals = np.pad(hourly[..., t:].cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])
            totals += best[::-1, :, t:]
            totals[clock[t:] < np.minimum(t + least, self.hours)[..., None]] = -np.inf
            return totals.max(axis=2), t + totals.argmax(axis=2)

        for t in reversed(range(self.hours)):
            best[..., t], ends[t] = stretch(t, self.shortest)
            best[ON, :, t] -= self.start_up
        profits, end = (a[self.initial, plants] for a in stretch(0, 0 * self.shortest))
        mode, running = self.initial, np.zeros_like(margins)
        for t in range(self.hours):
            mode = np.where(end == t, 1 - mode, mode)
            end, running[:, t] = np.where(end == t, ends[t][mode, plants], end), mode
        return profits, running

    def solve(self, **options: object) -> plbl.Solution:
        fun, start = plbl.from_numpy(self.terms), np.zeros(2 * self.hours)
        return plbl.minimize(
            fun, start, constraint=self.prices, terms=True, has_aux=True, **options
        )

    def solve_whole(self) -> plbl.Solution:
        def whole(prices: np.ndarray) -> tuple[float, np.ndarray]:
            (values, _), gradients = self.terms(prices)
            return values.sum(), gradients.sum(axis=0)

        start = np.zeros(2 * self.hours)
        return plbl.minimize(plbl.from_numpy(whole), start, constraint=self.prices)

    def imbalance(self, supply: np.ndarray) -> float:
        """The most by which `supply` misses an hour's demand or reserve, as a share of its peak."""
        energy, reserve = (supply.sum(axis=0) - self.needs) / self.needs.max(axis=1, keepdims=True)
        return max(np.abs(energy).max(), -reserve.min())

    def by_highs(self) -> float:
        """The least value, from Rajan and Takriti's description of each plant's convex hull.

        The variables are each hour's weights on the points of a cost curve, starts, and stops.
        """
        (plants, points), hours = self.output.shape, self.hours
        hour, cells = sp.eye(hours), sp.eye(plants * hours)
        none = 0 * cells

        def recent(lengths: np.ndarray) -> sp.sparray:
            return sp.block_diag(
                [sp.csr_array(np.tri(hours) - np.tri(hours, k=-n)) for n in lengths]
            )

        def supplied(amounts: np.ndarray) -> sp.sparray:
            return sp.kron(np.append(amounts.T, np.zeros(2 * plants))[None], hour, "csr")

        change = sp.kron(sp.eye(plants), hour - sp.eye(hours, k=-1), "csr")
        energy, (demand, reserve) = supplied(self.output), self.needs
        limits = [
            (sp.hstack([-cells] * points + [recent(self.shortest[ON]), none]), 0),
            (sp.hstack([cells] * points + [none, recent(self.shortest[OFF])]), 1),
            (sp.hstack([-cells] * points + [none, none]), -np.repeat(self.must_run, hours)),
            (energy, demand - self.renewable[0]),
            (-energy, self.renewable[1] - demand),
            (-supplied(self.output[:, -1:] - self.output), -reserve),
        ]
        costs = np.vstack([self.cost.T, self.start_up, np.zeros(plants)])
        return -linprog(
            np.repeat(costs, hours),
            A_ub=sp.vstack([rows for rows, _ in limits]),
            b_ub=np.hstack([np.broadcast_to(side, rows.shape[0]) for rows, side in limits]),
            A_eq=sp.hstack([change] * points + [-cells, cells]),
            b_eq=np.kron(self.initial, np.arange(hours) == 0),
        ).fun
