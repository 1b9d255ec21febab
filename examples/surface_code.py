"""Maximum-likelihood decoding of a distance-3 surface code under bit flips, checked by enumeration.

A qubit is an edge. The errors that are equivalent to a given one differ from it by the edges round a set of
spins, so their total probability is an Ising partition function with that error's edges made antiferromagnetic.
"""

import itertools

import numpy as np

import wickgraph as wg

DISTANCE, FLIP = 3, 0.1
rows, columns = range(DISTANCE), range(DISTANCE - 1)
# Both rough boundaries are the one spin "edge", so the graph stays planar.
chains = [["edge", *(f"{row},{column}" for column in columns), "edge"] for row in rows]
across = [pair for chain in chains for pair in itertools.pairwise(chain)]
down = [pair for upper, lower in itertools.pairwise(chains) for pair in zip(upper[1:-1], lower[1:-1], strict=True)]
model, qubits = wg.Ising(across + down), len(across + down)
logical = np.isin(np.arange(qubits), np.arange(0, len(across), DISTANCE))  # the first edge of each row
faces = np.zeros((qubits, (DISTANCE - 1) * DISTANCE), int)
for face, (row, step) in enumerate(itertools.product(range(DISTANCE - 1), range(DISTANCE))):
    rungs = [len(across) + row * (DISTANCE - 1) + column for column in (step - 1, step) if column in columns]
    faces[[row * DISTANCE + step, (row + 1) * DISTANCE + step, *rungs], face] = 1

errors = np.array(list(itertools.product([0, 1], repeat=qubits)))
syndromes, one_error, syndrome_of = np.unique(errors @ faces % 2, axis=0, return_index=True, return_inverse=True)
candidates = np.concatenate([errors[one_error], errors[one_error] ^ logical])
log_z = model.evaluate(1 - 2 * candidates, beta=np.log((1 - FLIP) / FLIP) / 2).log_z
by_pfaffian = np.exp(log_z).reshape(2, -1) * (FLIP * (1 - FLIP)) ** (qubits / 2) / 2

# Within a syndrome, the two classes differ in how often they cross the top row.
other_class = (errors ^ errors[one_error][syndrome_of])[:, :DISTANCE].sum(axis=1) % 2
by_enumeration = np.zeros_like(by_pfaffian)
np.add.at(by_enumeration, (other_class, syndrome_of), np.where(errors, FLIP, 1 - FLIP).prod(axis=1))
np.testing.assert_allclose(by_pfaffian, by_enumeration, rtol=1e-10)
print(f"{len(syndromes)} syndromes; the best possible logical error rate is {by_pfaffian.min(axis=0).sum():.6f}")
