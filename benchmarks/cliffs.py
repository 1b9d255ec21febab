"""Hard but ordinary work, and a scan for what costs far more than its neighbours: `cliffs.py [section ...]`."""

import itertools
from collections import defaultdict
from functools import partial

import numpy as np
import stim

from timing import report, run_sections, seconds

# isort: split
import wickgraph as wg
from graphs import aztec_diamond, grid, hexagon, mesh
from wickgraph.benchmark.batches import baseline, side_by_side

_LONGEST_SECONDS = 5
_NOTICEABLE_SECONDS = 0.1


def square(shape, periodic=False):
    return wg.Ising(wg.Graph.lattice("square", shape, periodic))


def gaussian(model, seed=0):
    return np.random.default_rng(seed).normal(size=model.weight_count)


def signs(model, seed=0):
    return np.random.default_rng(seed).choice([-1.0, 1.0], model.weight_count)


def two_periodic(graph, low=0.5):
    """The edges round every second one of the faces that hold all edges weigh `low`."""
    corners = np.floor(
        np.asarray(graph.positions)[graph.edge_indices].mean(axis=1) + 0.25 * np.array([[[1, 1]], [[-1, -1]]])
    )
    holder = np.where((corners[0].sum(axis=1) % 2 == 0)[:, None], *corners)
    return np.where(holder[:, 0] % 2 == 0, low, 1.0)


def code(name, distance, noise):
    noises = ("after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability")
    circuit = stim.Circuit.generated(name, distance=distance, rounds=distance, **dict.fromkeys(noises, noise))
    return circuit.detector_error_model(decompose_errors=True)


def graphlike(dem):
    """With each part of a decomposed error as an error of its own."""
    errors = [each for each in dem.flattened() if each.type == "error"]
    parts = [(each.args_copy()[0], part) for each in errors for part in each.target_groups()]
    return "\n".join(f"error({chance}) {' '.join(map(str, part))}" for chance, part in parts)


def refused(work, *arguments, **options):
    try:
        work(*arguments, **options)
    except (wg.LimitError, wg.NotPlanarError):
        return
    raise AssertionError("This was to be refused.")


def _compile_all():
    """Each number type compiles once on a machine, which is not what is timed here."""
    for model in (square((12, 12)), square((12, 12), True)):
        for beta in (0.1, 1, 5, 20, 60):
            model.evaluate(signs(model), ["hvp", "correlations"], beta=beta, vectors=gaussian(model), pairs="all")
            wg.sample(model, signs(model), 20, beta=beta)


def _known_work():
    """Each work is new, so that its time includes the set-up of its graph."""
    for name, graph in (("Aztec diamond of order 100", aztec_diamond(100)), ("hexagon of side 60", hexagon(60))):
        yield f"edge probabilities, {name}", partial(wg.Dimer(graph).evaluate, outputs=["grad"])
        yield "a sample of it", partial(wg.sample, wg.Dimer(graph))
    diamond = wg.Dimer(aztec_diamond(100))
    yield "edge probabilities, two-periodic weights", partial(diamond.evaluate, two_periodic(diamond.graph), ["grad"])
    yield "a sample of it", partial(wg.sample, diamond, two_periodic(diamond.graph))
    glass, torus = square((32, 32)), square((16, 16), True)
    yield "ln Z, 32 x 32 +-1 glass at beta 5", partial(glass.evaluate, signs(glass), beta=5)
    yield "its thermodynamics", partial(wg.thermodynamics, glass, signs(glass), beta=5)
    yield "its hvp", partial(glass.evaluate, signs(glass), ["hvp"], beta=5, vectors=gaussian(glass))
    correlations = partial(torus.evaluate, gaussian(torus), ["correlations"], pairs="all")
    yield "all correlations, Gaussian 16 x 16 torus", correlations
    yield "the same with atol", partial(correlations, atol=1e-8)
    for model in (square((24, 24)), glass, square((48, 48)), square((300, 300)), square((32, 32), True)):
        name = f"ground state, Gaussian, {model.graph.vertex_count} spins, genus {model.graph.genus}"
        yield name, partial(wg.ground_state, model, gaussian(model))
    yield "ground state, antiferromagnetic 25 x 120 torus", partial(wg.ground_state, square((25, 120), True), -1)
    for beta in (0, 0.3):
        yield (
            f"100 samples, 32 x 32 torus at beta {beta}",
            partial(wg.sample, square((32, 32), True), 1, 100, beta=beta),
        )
    fields = np.random.default_rng(0).normal(size=1024)
    yield "refusal, 32 x 32 with fields", partial(refused, glass.evaluate, 0.3, fields=fields, method="auto")
    for distance in (5, 9):
        dem = graphlike(code("surface_code:rotated_memory_z", distance, 0.001))
        yield f"refusal, surface code of distance {distance}", partial(refused, wg.Decoder, dem)


def known():
    _compile_all()
    unit = side_by_side({"": baseline(grid(32), gaussian(square((32, 32))) / 2)}, 9)[""]
    report("work", f"units of {1e3 * unit:.3g} ms")
    for name, work in _known_work():
        report(name, seconds(work)[0] / unit)
    model = square((40, 50), True)
    times = [seconds(partial(wg.ground_state, model, signs(model, seed)))[0] / unit for seed in range(100)]
    report("ground states of 100 +-1 tori of 2,000 spins: median, worst", float(np.median(times)), max(times))
    model, chance = square((8, 8), True), 0.1092212
    couplings = np.where(np.random.default_rng(0).random((2000, 128)) < chance, -1, 1) * np.log(1 / chance - 1) / 2
    t = side_by_side({output: partial(model.evaluate, couplings, [output]) for output in ("log_z", "twisted")})
    report("twisted over ln Z, 8 x 8 at the Nishimori point", t["twisted"] / t["log_z"])


def _ising_points():
    lattices = {
        "square": lambda side: square((side, side)).graph,
        "torus": lambda side: square((side, side), True).graph,
        "cylinder": lambda side: square((side, side), (False, True)).graph,
        "triangular": lambda side: wg.Graph.lattice("triangular", (side, side)),
        "mesh": lambda side: mesh(side**2),
    }
    couplings = {"Gaussian": gaussian, "+-1": signs, "ferromagnet": lambda model: np.ones(model.weight_count)}
    for (lattice, build), (kind, draw) in itertools.product(lattices.items(), couplings.items()):
        for side, beta in itertools.product((8, 16, 32), (0, 0.03, 0.3, 1, 3, 10, 100, 1e4)):
            model = wg.Ising(build(side))
            evaluate = partial(model.evaluate, row := draw(model), beta=beta)
            works = {
                "ln Z": evaluate,
                "grad": partial(evaluate, ["grad"]),
                "hvp": partial(evaluate, ["hvp"], vectors=gaussian(model, 1)),
                "a correlation": partial(evaluate, ["correlations"], pairs=[(0, side * (side + 1) // 2)]),
                "thermodynamics": partial(wg.thermodynamics, model, row, beta=beta),
                "a sample": partial(wg.sample, model, row, beta=beta, seed=0),
            }
            yield (
                f"{kind} {lattice}",
                side,
                beta,
                works | {"ground state": partial(wg.ground_state, model, row)} if beta == 1 else works,
            )


def _batch_points():
    """Each of 64 rows has its own disorder, and correlations are asked for as a plot would."""
    for periodic, (kind, draw) in itertools.product((False, True), (("Gaussian", gaussian), ("+-1", signs))):
        for side, beta in itertools.product((8, 16), (0.3, 1, 3, 10)):
            model = square((side, side), periodic)
            rows = np.array([draw(model, seed) for seed in range(64)])
            evaluate, far = partial(model.evaluate, rows, beta=beta), [(0, side * (side + 1) // 2)]
            works = {
                "ln Z": evaluate,
                "grad": partial(evaluate, ["grad"]),
                "hvp": partial(evaluate, ["hvp"], vectors=gaussian(model, 99)),
                "a correlation": partial(evaluate, ["correlations"], pairs=far, atol=1e-6),
                "thermodynamics": partial(wg.thermodynamics, model, rows, beta=beta, batched=True),
                "a sample": partial(wg.sample, model, rows, beta=beta, seed=0, batched=True),
            }
            works |= {"twisted": partial(evaluate, ["twisted"])} if periodic else {}
            yield f"64 rows, {kind} {'torus' if periodic else 'square'}", side, beta, works


def _strip_points():
    for periodic, (kind, draw) in itertools.product((False, True), (("Gaussian", gaussian), ("+-1", signs))):
        for length, beta in itertools.product((250, 1000), (0.3, 1, 3, 10, 100)):
            model = square((8, length), (periodic, False))
            evaluate = partial(model.evaluate, row := draw(model), beta=beta)
            works = {
                "ln Z": evaluate,
                "grad": partial(evaluate, ["grad"]),
                "a correlation": partial(evaluate, ["correlations"], pairs=[(0, length // 2)], atol=1e-6),
                "thermodynamics": partial(wg.thermodynamics, model, row, beta=beta),
                "a sample": partial(wg.sample, model, row, beta=beta, seed=0),
            }
            works |= {"twisted": partial(evaluate, ["twisted"])} if periodic else {}
            yield f"{kind} {'cylinder' if periodic else 'strip'} of width 8", length, beta, works


def _evidence_points():
    couplings = {"Gaussian": gaussian, "+-1": signs, "ferromagnet": lambda model: np.ones(model.weight_count)}
    for (kind, draw), has_centre in itertools.product(couplings.items(), (False, True)):
        for side, beta in itertools.product((8, 16, 32), (0.03, 0.3, 1, 3, 10)):
            model = square((side, side))
            given = dict.fromkeys([*range(side), *[side * (side + 1) // 2] * has_centre], 1)
            evaluate = partial(model.evaluate, row := draw(model), beta=beta, given=given)
            works = {
                "ln Z": evaluate,
                "grad": partial(evaluate, ["grad"]),
                "marginals": partial(evaluate, ["marginals"], atol=1e-6),
                "a sample": partial(wg.sample, model, row, beta=beta, given=given, seed=0),
            }
            yield f"{kind} square, given a row{' and the centre' * has_centre}", side, beta, works


def _dimer_points():
    for name, periodic in (("square", False), ("square", True), ("honeycomb", True), ("triangular", False)):
        for side, beta in itertools.product((8, 16, 32), (0, 1, 10, 100, 1e4)):
            model = wg.Dimer(wg.Graph.lattice(name, (side, side), periodic), log_weights=True)
            evaluate = partial(model.evaluate, row := beta * gaussian(model))
            works = {
                "ln Z": evaluate,
                "grad": partial(evaluate, ["grad"]),
                "hvp": partial(evaluate, ["hvp"], vectors=gaussian(model, 1)),
                "thermodynamics": partial(wg.thermodynamics, model, row, beta=1),
                "a sample": partial(wg.sample, model, row, seed=0),
                "ground state": partial(wg.ground_state, model, row),
            }
            yield f"dimers, {name}{' torus' * periodic}", side, beta, works


def _decoding_points():
    for distance, noise in itertools.product((5, 11, 25), (0.1, 0.03, 0.01, 0.001)):
        dem = code("repetition_code:memory", distance, noise)
        decoder, shots = wg.Decoder(dem), dem.compile_sampler(seed=0).sample(4)[0]
        works = {name: partial(getattr(decoder, name), shots) for name in ("decode_batch", "log_probabilities")}
        yield "repetition code, 4 shots", distance, noise, works


def _timed(work):
    """The better of two tries, unless the first takes long. Infinite past the time limit."""
    try:
        with wg.limits(seconds=_LONGEST_SECONDS):
            first = seconds(work)[0]
            return first if first > 0.5 else min(first, seconds(work)[0])
    except wg.LimitError:
        return np.inf


def _scan(points):
    """Neighbours are the next temperatures or noise levels, and the next size up. The first work stands for ln Z."""
    _compile_all()
    report("model", "work", "size", "beta or noise", "s", "times its dearest neighbour", "times ln Z")
    count = 0
    for family, own in itertools.groupby(points, lambda point: point[0]):
        times, sizes, levels = defaultdict(float), {}, {}
        for _, size, level, works in own:
            place = sizes.setdefault(size, len(sizes)), levels.setdefault(level, len(levels))
            times |= {(name, *place): _timed(work) for name, work in works.items()}
        plain, count = next(iter(times))[0], count + len(times)
        for (name, size, level), time in list(times.items()):
            dearest = max(times[name, size, level - 1], times[name, size, level + 1], times[name, size + 1, level] / 4)
            ratios = time / dearest if dearest else np.nan, time / times[plain, size, level]
            if time > _NOTICEABLE_SECONDS and (ratios[0] > 10 or ratios[1] > 100 or time == np.inf):
                report(family, name, list(sizes)[size], list(levels)[level], time, *ratios)
    report("points", count)


if __name__ == "__main__":
    scans = {"ising": _ising_points, "dimers": _dimer_points, "decoding": _decoding_points}
    scans |= {"batches": _batch_points, "strips": _strip_points, "evidence": _evidence_points}
    run_sections({"known": known} | {name: partial(_scan, points()) for name, points in scans.items()})
