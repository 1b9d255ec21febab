"""Drawing even subgraphs of a network whose terms are all positive."""

import functools

import numpy as np

from wickgraph.kernel.cpu import layout, long_sweep, sweep
from wickgraph.kernel.cpu.doubles import DOUBLES
from wickgraph.kernel.cpu.functions import draw_function, packings
from wickgraph.kernel.cpu.heaps import borrowed_heaps
from wickgraph.kernel.cpu.numbers import REAL
from wickgraph.kernel.cpu.schedule import Schedule, schedule_for
from wickgraph.kernel.fronts import chain_fronts
from wickgraph.kernel.network import Network
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, inverse_permutation, starts_of
from wickgraph.runtime.cache import cached

_WORK_OF_A_BLOCK = 1 << 27


@cached
def edge_orders(network: Network) -> tuple[Ints, Ints]:
    """The edges in the order of the compiled sweep's pivots, and in the order in which a draw decides them."""
    order = schedule_for(network, packings(REAL)[0], True, 1).order
    counts = chain_fronts(network.plan, lambda _: layout.MOST_EDGES).edges

    def edges_of(fronts: Ints) -> Ints:
        front, place = enumerate_runs(counts[fronts])
        return np.asarray(network.plan.edge_order[starts_of(counts)[fronts[front]] + place])

    return edges_of(order), edges_of(order[::-1])


def _windings(network: Network) -> list[frozenset[int]]:
    """For each merge, the signs round its region's cycles, each as a bit for every sector in which it is -1."""
    plan, count = network.plan, network.plan.vertex_count
    masks = [sum(1 << sector for sector in np.flatnonzero(signs < 0).tolist()) for signs in network.constants.T]
    of_edge = (network.factors[1, network.pair_count :] - network.atom_count).tolist()
    vertex = np.repeat(np.arange(count), plan.sizes[:count])[np.argsort(plan.slot_end[: plan.starts[count]])].tolist()
    towards_root, steps, windings = list(range(count)), [0] * count, [frozenset[int]()] * count

    def root_of(at: int) -> tuple[int, int]:
        signs = 0
        while (above := towards_root[at]) != at:
            steps[at], towards_root[at] = steps[at] ^ steps[above], towards_root[above]
            signs, at = signs ^ steps[at], towards_root[at]
        return at, signs

    for merge, (first, second) in enumerate(plan.children.tolist()):
        found = set(windings[first] | windings[second])
        for edge in plan.edge_order[plan.edge_starts[merge] : plan.edge_starts[merge + 1]].tolist():
            (one, signs), (other, more) = root_of(vertex[2 * edge]), root_of(vertex[2 * edge + 1])
            if one == other:
                found.add(signs ^ more ^ masks[of_edge[edge]])
            else:
                towards_root[one], steps[one] = other, signs ^ more ^ masks[of_edge[edge]]
        windings.append(frozenset(found))
    return windings[count:]


@cached
def _leaders(network: Network) -> Array:
    """[front, sector]: the first sector that gives the front's region the same signs round all its cycles."""
    sectors, (by_pivot, _) = range(len(network.constants)), edge_orders(network)
    fronts = layout.Front._make(schedule_for(network, packings(REAL)[0], True, 1).tables[1].T)
    if len(sectors) == 1:
        return np.zeros((np.size(fronts.size), 1), np.int32)

    @functools.cache
    def leaders_under(windings: frozenset[int]) -> list[int]:
        first: dict[tuple[int, ...], int] = {}
        return [first.setdefault(tuple(signs >> sector & 1 for signs in windings), sector) for sector in sectors]

    merge_of_edge = enumerate_runs(network.plan.shared)[0][inverse_permutation(network.plan.edge_order)]
    by_merge = np.array(list(map(leaders_under, _windings(network))), np.int32)
    return np.ascontiguousarray(by_merge[merge_of_edge[by_pivot[fronts.first_pivot]]])


def _sweep_forward(network: Network, schedule: Schedule, heaps: Array, atoms: Array) -> Array:
    """For atoms [row, atom, part]: leaves each sector's share in its heap, and says which rows can go on.

    Only float64 can have several rows, since longer numbers multiply their pivots in the sweep.
    """
    summaries, is_long = np.empty((len(heaps), len(atoms), layout.SUMMARY_LENGTH)), atoms.shape[-1] > 1
    inputs = long_sweep.sector_inputs(network, atoms).reshape(len(atoms), len(heaps), -1).swapaxes(0, 1)
    for heap, own, summary in zip(heaps, np.ascontiguousarray(inputs), summaries, strict=True):
        sweep.run(schedule, heap, own, summary, np.empty(0), layout.Stage.MULTIPLY * is_long)
    product, exponent, drift, departure, _, vanished = summaries.T  # [row, sector]
    largest = (exponent + np.frexp(product)[1]).max(axis=1, keepdims=True)
    factors = network.sector_weights[0] * np.exp2(exponent - largest)
    if is_long:
        heaps[:, :, layout.PRODUCT_AT] *= factors[0, :, None, None]
    elif len(heaps) > 1:
        lanes = np.arange(schedule.packing.lanes)
        rows = np.minimum(lanes >> 1, len(atoms) - 1)
        heaps[:, 0, layout.PRODUCT_AT] = ((factors * product)[rows] * (1 + drift[rows] * (lanes & 1)[:, None])).T
    return np.asarray((np.isfinite(product + departure) & (vanished == 0)).all(axis=1))


def _draw_block(network: Network, schedule: Schedule, cells: int, atoms: Array, uniforms: Array) -> tuple[Array, Array]:
    present, doubts = np.zeros(uniforms.shape, bool), np.zeros(len(uniforms), bool)
    calls = sweep.calls_over(schedule, range(len(schedule.order)), slowness=5 * len(network.constants))[::-1]
    step = len(uniforms) if len(calls) == len(atoms) == 1 else schedule.packing.lanes // 2
    leaders, (header, fronts, _, *others) = _leaders(network), schedule.addresses
    function = draw_function(schedule.packing)
    with borrowed_heaps(schedule.packing, cells, 0, len(network.constants)) as heaps:
        if len(atoms) == 1 and not _sweep_forward(network, schedule, heaps, atoms)[0]:
            return present, ~doubts
        tables = (heaps.ctypes.data, heaps.shape[2], header, fronts, leaders.ctypes.data, *others, len(heaps))
        for first in range(0, len(uniforms), step):
            arrays = [array[first : first + step] for array in (uniforms, present, doubts)]
            if len(atoms) > 1:
                arrays[-1][:] = ~_sweep_forward(network, schedule, heaps, atoms[first : first + step])
            for start, stop in calls:
                budget.checkpoint()
                if not function(*tables, start, stop, len(arrays[0]), *(a.ctypes.data for a in arrays)):
                    raise RuntimeError("The compiled sweep failed a bounds check.")
    return present, doubts


@np.errstate(all="ignore")
def draw(network: Network, atoms: Array, uniforms: Array) -> tuple[Array, Array]:
    """As `backends.draw`."""
    number, sectors = DOUBLES.get(atoms.shape[-1], REAL), len(network.constants)
    schedule = schedule_for(network, packings(number)[0], True, 1)
    cells = schedule.cells + layout.MOST_EDGES * (
        1 + 4 * (layout.Areas(*schedule.tables[0].tolist()).zeros + layout.LONGEST_STRIP)
    )
    footprint = schedule.footprint * cells * sectors // schedule.cells
    budget.require_memory(footprint + sweep.table_bytes(network), "Sampling this graph")
    threads = max(1, min(workers.worker_count(), sweep.spare_bytes(network) // footprint))
    most = max(16, _WORK_OF_A_BLOCK // (sweep.work_of(network, True, number) * sectors))
    size = -(-len(uniforms) // (threads * -(-len(uniforms) // (threads * most))))
    by_pivot, present = edge_orders(network)[0], np.empty(uniforms.shape, bool)

    def draw_block(start: int) -> Array:
        block = np.ascontiguousarray(uniforms[start : start + size, by_pivot])
        own = atoms if len(atoms) == 1 else atoms[start : start + size]
        present[start : start + size, by_pivot], doubts = _draw_block(network, schedule, cells, own, block)
        return doubts

    doubts = np.concatenate(workers.share_out(draw_block, range(0, len(uniforms), size), threads))
    return present, doubts
