"""What each link usually carries, and how surprising an epoch's traffic is beside that.

A surprise is about -ln of a probability. With p the share of epochs in which a link is present,
μ its mean weight, φ its variance over its mean, and a its weight now:

APPEARED     -ln p, if it is present
VANISHED     -ln(1 - p), if it is absent. For a link that never was, up to μ / φ, as Poisson has it.
ROSE, FELL   (a ln(a / μ) - a + μ) / φ, the quasi-Poisson deviance, less a threshold

Each is divided by the larger of its two nodes' usual sums, so a node that is always restless counts
for no more than a calm one. The links are a sorted array on disk, which an epoch reads twice and
writes anew. The nodes are a hash table without keys, where two may share a slot.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Storage, StoredValues, kernel
from streamspec_operators._statistics.change.surprises import SURPRISE, Strongest, Surprises
from streamspec_operators._statistics.change.traffic import Records, aligned, order_at

KINDS = APPEARED, VANISHED, ROSE, FELL = range(4)
_KINDS = len(KINDS)
LINK = np.dtype(
    [("src", "<u8"), ("dst", "<u8")]
    + [(name, "<f4") for name in ("mean", "variance", "share", "recent_share", "carried")]
)
# The epochs over which the averages run. Weights are learnt slowly, or an attack would teach them.
_LONG_MEMORY, _SHORT_MEMORY = 512, 32
_UNCLIPPED_EPOCHS = 4
_CLIP = 3.0  # Deviations from the mean, beyond which a weight is not learnt.
_PRIOR_EPOCHS = 4.0  # What the dispersion of all links counts for, beside a link's own.
_LEAST_VARIATION = 0.1  # No weight is taken to be steadier than this share of its mean.
_LEAST_SURPRISE, _DEVIANCE_THRESHOLD = 0.5, 3.0
_MOST_CARRIED = 2.0  # Bursts seldom last. A rise that does adds up, to this multiple on top.
_CALM_NODE = 4.0  # A node's usual sum of surprises discounts them only above this.
_LARGEST_WEIGHT = 1e15  # In units of `Baseline.unit`, so that its square fits single precision.
_SHARE_BINS = 64  # Each spans a factor of 2^(1/4). A link that is rarer than the last is forgotten.
_SHARE_OF_MEMORY = 16

_SUMS = np.dtype(
    [(name, "f8") for name in ("total", "fractions", "ratios", "steady", "dispersions", "shares")]
)


@dataclass(frozen=True)
class Survey:
    """An epoch's traffic as a whole, beside the baseline. Weights are in its unit."""

    links: int
    total: float
    dispersion: float
    """The typical φ."""
    up: float
    down: float
    """The traffic's overall level where that is above 1, and where it is below 1."""
    rarest: float
    """The least share of epochs for which the baseline still has room."""


class _Context(NamedTuple):
    """What the kernels need of the baseline and the survey."""

    epochs: int
    unseen: float
    """The chance of what has never happened, by Jeffreys' prior.

    It stops falling with age, or surprises would keep growing past the limits learnt from them.
    """
    directed: bool
    cumulative: bool
    unit: float
    dispersion: float
    up: float
    down: float
    rarest: float


@dataclass(frozen=True)
class Comparison:
    surprises: list[Surprises]
    """By kind."""
    links: StoredValues
    nodes: NDArray[np.float32]
    """The baseline as it is if this epoch is learnt."""


@dataclass
class Baseline:
    """Its arrays are kept in a `Storage`."""

    age: int = 0
    """The epochs that it has learnt."""
    unit: float = 1.0
    """A power of 2 near the weights of the first epoch."""
    usual_links: float = 0.0

    def survey(self, traffic: StoredValues, storage: Storage, block: int) -> Survey:
        if not self.usual_links:
            largest = max((np.abs(r["weight"]).max() for r in traffic.blocks(block)), default=1.0)
            self.unit = math.ldexp(1.0, math.frexp(largest)[1] - 1)
        sums, rarities = np.zeros(1, _SUMS), np.zeros(_SHARE_BINS, np.int64)
        for records, links in self._pairs(traffic, storage, block):
            _survey(records, links, self.unit, sums, rarities)
        total, fractions, ratios, steady, dispersions, shares = sums[0].item()
        dispersion = math.exp(dispersions / shares) if shares else total / max(traffic.length, 1)
        # Whole numbers are taken for counts, which vary at least as Poisson's do.
        dispersion = max(dispersion, 1 / _LARGEST_WEIGHT if fractions else 1 / self.unit)
        level = (ratios + _PRIOR_EPOCHS) / (steady + _PRIOR_EPOCHS)
        breadth = traffic.length / self.usual_links if self.usual_links else 1.0
        # Small graphs may keep a longer memory of their rare links than large ones can afford.
        usual = max(self.usual_links, 1.0)
        room = max(4 * usual, min(64 * usual, 2**16))
        fitting = int(np.searchsorted(rarities.cumsum(), room, "right"))
        up, down = max(level, 1.0), min(max(level, breadth), 1.0)
        return Survey(traffic.length, total, dispersion, up, down, 2 ** (-fitting / 4))

    def compare(
        self,
        traffic: StoredValues,
        survey: Survey,
        storage: Storage,
        nodes: int,
        memory: int,
        *,
        undirected: bool,
        cumulative: bool,
    ) -> Comparison:
        """`nodes` bounds the number of nodes, with those of a directed graph counted twice."""
        room, block = memory // _SHARE_OF_MEMORY, block_length(memory)
        usual = self._node_table(storage, min(nodes, 2 * survey.links), room)
        table = np.hstack([usual, np.zeros_like(usual)])
        strongest = [Strongest(room // _KINDS) for _ in KINDS]
        totals, learnt = np.zeros((_KINDS, 2)), storage.new(LINK)
        levels = survey.dispersion, survey.up, survey.down, survey.rarest
        unseen = 0.5 / (min(self.age, _SHORT_MEMORY) + 1)
        epochs = min(self.age, _LONG_MEMORY)
        now = _Context(epochs, unseen, not undirected, cumulative, self.unit, *levels)
        for records, links in self._pairs(traffic, storage, block):
            most = len(records) + len(links)
            found, revised = np.empty((_KINDS, most), SURPRISE), np.empty(most, LINK)
            bars, counts = np.array([each.bar for each in strongest]), np.zeros(_KINDS, np.int64)
            kept = _compare(records, links, now, table, bars, found, counts, totals, revised)
            learnt.append(revised[:kept])
            for kind in KINDS:
                strongest[kind].add(found[kind, : counts[kind]])
        surprises = [
            Surprises(each.result(), float(total), int(count), self.unit, undirected)
            for each, (total, count) in zip(strongest, totals, strict=True)
        ]
        sums = table[:, _KINDS:]
        if self.age > _UNCLIPPED_EPOCHS:
            np.minimum(sums, _CLIP * (usual + _CALM_NODE), out=sums)
        sums -= usual
        sums /= min(max(self.age, 1), _LONG_MEMORY)
        usual += sums
        return Comparison(surprises, learnt, usual)

    def learn(self, comparison: Comparison, survey: Survey, storage: Storage) -> None:
        (nodes := storage.new(np.float32)).append(comparison.nodes.ravel())
        storage.keep("links", comparison.links, nodes=("src", "dst"))
        storage.keep("nodes", nodes)
        self.age += 1
        self.usual_links += (survey.links - self.usual_links) / min(self.age, _SHORT_MEMORY)

    def adopt(self, traffic: StoredValues, storage: Storage, block: int) -> None:
        """Take the traffic to have been the same in every epoch so far."""
        learnt = storage.new(LINK)
        for records in traffic.blocks(block):
            links = np.zeros(len(records), LINK)
            links["src"], links["dst"] = records["src"], records["dst"]
            links["mean"] = np.minimum(np.abs(records["weight"]) / self.unit, _LARGEST_WEIGHT)
            links["share"] = links["recent_share"] = 1
            learnt.append(links)
        storage.keep("links", learnt, nodes=("src", "dst"))
        self.usual_links = traffic.length

    def _pairs(
        self, traffic: StoredValues, storage: Storage, block: int
    ) -> Iterator[tuple[Records, Records]]:
        links = storage.get("links") if self.usual_links else None
        return aligned(traffic.blocks(block), links.blocks(block) if links else (), LINK)

    def _node_table(self, storage: Storage, nodes: int, room: int) -> NDArray[np.float32]:
        """A node's slot is the low bits of its hash, so the table grows by repeating itself."""
        stored = storage.get("nodes") if self.usual_links else None
        table = (stored.whole() if stored else np.zeros(_KINDS, np.float32)).reshape(-1, _KINDS)
        most = 1 << max(room // (8 * _KINDS), 1).bit_length() - 1
        wanted = min(1 << max(2 * nodes - 1, 1).bit_length(), most)
        if len(table) > most:  # The job was restarted with less memory.
            folded: NDArray[np.float32] = table.reshape(-1, most, _KINDS).sum(axis=0)
            return folded
        return np.tile(table, (max(wanted // len(table), 1), 1))


def block_length(memory: int) -> int:
    return min(1 << 16, memory // 4096)


@kernel
def _survey(
    records: Records, links: Records, unit: float, all_sums: Records, rarities: NDArray[np.int64]
) -> None:
    """Adds to the sums in the order of the links, so that they do not depend on the blocks."""
    sums, i, j = all_sums[0], 0, 0
    while i < len(records) or j < len(links):
        order, weight = order_at(records, i, links, j), 0.0
        if order <= 0:
            weight = abs(records[i].weight)
            sums.fractions += weight != np.floor(weight)
            weight = min(weight / unit, _LARGEST_WEIGHT)
            sums.total += weight
        if order >= 0 and links[j].mean > 0:
            link = links[j]
            # The level is the mean ratio to the usual weight, on the links that are mostly present.
            steady = min(link.share, link.recent_share) ** 2
            sums.ratios += steady * min(weight / link.mean, 8.0)
            sums.steady += steady
            dispersion = max(link.variance / link.mean, _LEAST_VARIATION**2 * link.mean)
            sums.dispersions += link.share * math.log(dispersion)
            sums.shares += link.share
            rarity = -4 * math.log2(max(link.share, link.recent_share))
            rarities[int(min(max(rarity, 0), _SHARE_BINS - 1))] += 1
        i, j = i + (order <= 0), j + (order >= 0)


@kernel
def _slot(node: np.uint64, as_target: bool, slots: int) -> int:
    mixed = (~node if as_target else node) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64(mixed >> np.uint64(32)) & (slots - 1)  # type: ignore[return-value]


@kernel
def _presence_surprise(link: Any, weight: float, now: _Context) -> float:
    if weight:
        share = max(link.share, link.recent_share, now.unseen) * now.up
        return -math.log(share) if share < 1 else 0.0
    absent = 1.0 - link.recent_share
    if absent >= now.unseen:
        return -math.log(absent) * now.down
    # A link's own dispersion counts only as far as it is surely above the typical one.
    own = max(link.variance / link.mean, _LEAST_VARIATION**2 * link.mean / 4)
    own /= 1 + 2 * math.sqrt(2 / now.epochs)
    by_count: float = max(link.mean / max(own, now.dispersion), -math.log(now.unseen))
    return now.down * (min(by_count, -math.log(absent)) if absent > 0 else by_count)


@kernel
def _dispersion(link: Any, now: _Context) -> float:
    """A link that is seldom present gets the typical one, since its own is that of a few bursts."""
    own: float = max(link.variance / link.mean, _LEAST_VARIATION**2 * link.mean) if link.mean else 0
    trust: float = link.share**2 * now.epochs / (now.epochs + _PRIOR_EPOCHS)
    return now.dispersion + trust * max(own - now.dispersion, 0)


@kernel
def _weight_surprise(link: Any, weight: float, now: _Context) -> float:
    rose = weight > link.mean
    usual: float = link.mean * (now.up if rose else now.down)
    usual += now.dispersion * now.unseen
    scale = _dispersion(link, now) * (1 + 1 / max(now.epochs, 1))
    if weight == 0 or (weight > usual) != rose:
        return 0.0
    if (weight - usual) ** 2 < _DEVIANCE_THRESHOLD * scale * usual:
        return 0.0  # This bounds the deviance, and takes no logarithm.
    deviance = (weight * math.log(weight / usual) - weight + usual) / scale
    return min(deviance, _LARGEST_WEIGHT) - _DEVIANCE_THRESHOLD


@kernel
def _learn(link: Any, weight: float, now: _Context) -> None:
    rate, step = 1 / (now.epochs + 1), weight - link.mean
    if now.epochs >= _UNCLIPPED_EPOCHS:
        most = _CLIP * math.sqrt(_dispersion(link, now) * (link.mean + now.dispersion))
        step = min(max(step, -most), most)
    link.mean += rate * step
    link.variance = (1 - rate) * (link.variance + rate * step**2)
    link.share += rate * ((weight > 0) - link.share)
    link.recent_share += max(rate, 1 / _SHORT_MEMORY) * ((weight > 0) - link.recent_share)


@kernel
def _compare(
    records: Records,
    links: Records,
    now: _Context,
    table: NDArray[np.float32],
    bars: NDArray[np.float64],
    found: Records,
    counts: NDArray[np.int64],
    totals: NDArray[np.float64],
    revised: Records,
) -> int:
    """Lists the surprises whose priority is above the bar, and writes the links as they would be.

    A row of `table` has a node's usual sums by kind, and then its sums in this epoch so far.
    """
    kept = i = j = 0
    while i < len(records) or j < len(links):
        order, link = order_at(records, i, links, j), revised[kept]
        if order >= 0:
            revised[kept] = links[j]
        else:
            link.src, link.dst = records[i].src, records[i].dst
            link.mean = link.variance = link.share = link.recent_share = link.carried = 0
        signed = records[i].weight / now.unit if order <= 0 else 0.0
        weight = min(abs(signed), _LARGEST_WEIGHT)
        i, j = i + (order <= 0), j + (order >= 0)

        gone = signed <= 0 if now.cumulative else signed == 0
        kinds = VANISHED if gone else APPEARED, ROSE if weight > link.mean else FELL
        surprises = _presence_surprise(link, weight, now), _weight_surprise(link, weight, now)
        carried, link.carried = link.carried, 0
        for which in range(2 if now.epochs else 0):
            kind, surprise = kinds[which], surprises[which]
            if surprise > _LEAST_SURPRISE:
                u = _slot(link.src, False, len(table))
                v = _slot(link.dst, now.directed, len(table))
                table[u, _KINDS + kind] += surprise
                table[v, _KINDS + kind] += surprise
                totals[kind, 0] += surprise
                totals[kind, 1] += 1
                if kind == ROSE:
                    surprise += min(carried, _MOST_CARRIED * surprise)
                    link.carried = surprise
                discount = _CALM_NODE / max(table[u, kind], table[v, kind], _CALM_NODE)
                # Of equal surprises, those at a node that has had many are the ones worth holding.
                busiest = max(table[u, _KINDS + kind], table[v, _KINDS + kind])
                priority = surprise * busiest * discount**2
                if priority > bars[kind]:
                    entry = found[kind, counts[kind]]
                    entry.src, entry.dst, entry.priority = link.src, link.dst, priority
                    entry.surprise, entry.usual = surprise * discount, link.mean
                    entry.weight = math.copysign(weight, signed)
                    counts[kind] += 1

        _learn(link, weight, now)
        kept += link.mean > 0 and (weight > 0 or max(link.share, link.recent_share) > now.rarest)
    return kept
