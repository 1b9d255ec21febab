"""Every state of a small model of any kind with its weight, which may have a sign, straight from the definitions."""

import itertools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import references as ref
from enumeration import States


class Terms(NamedTuple):
    states: np.ndarray
    weights: np.ndarray

    @property
    def z(self):
        return self.weights.sum()

    def given(self, evidence):
        is_kept = np.all([self.states[:, place] == value for place, value in evidence.items()] + [self.weights != 0], 0)
        return Terms(self.states[is_kept], self.weights[is_kept])

    def mean(self, values):
        return np.tensordot(self.weights, values, 1) / self.z

    def by_value(self, count):
        return self.mean(self.states[..., None] == np.arange(count))

    def distribution(self):
        own = self.given({})
        return States(own.states, own.states, np.log(np.abs(own.weights)))


def assignments(count, values=2):
    return np.array(list(itertools.product(range(values), repeat=count)), int).reshape(-1, count)


def of_tables(graph, tables, alphabet=2, edge_tables=None):
    """With edge tables, a state has the values of the first ends."""
    states, ends = assignments(graph.edge_count, alphabet), ref.ends_by_edge(graph)
    starts, weights = np.cumsum([0, *(alphabet ** len(own) for own in ends)]), 1
    for own, start, stop in zip(ends, starts, starts[1:], strict=False):
        table = np.reshape(tables[start:stop], [alphabet] * len(own))
        for axis, end in enumerate(own):
            if edge_tables is not None and end % 2:
                table = np.moveaxis(np.tensordot(edge_tables[end // 2], table, (1, axis)), 0, axis)
        weights = weights * table[tuple(states[:, end // 2] for end in own)]
    return Terms(states, weights * np.ones(len(states), int))


def wick_tables(graph, weights):
    weight_of, row = dict(zip(ref.wick_pairs(graph), weights, strict=True)), []
    for ends, around in zip(ref.ends_by_edge(graph), ref.ends_around(graph), strict=True):
        for bits in itertools.product((0, 1), repeat=len(ends)):
            pairings = ref.pairings([end for end in around if bits[ends.index(end)]])
            row.append(sum(sign * math.prod(weight_of[min(p), max(p)] for p in pairs) for pairs, sign in pairings))
    return np.array(row) if isinstance(weights[0], Fraction) else np.array(row) * 1.0


def of_wick(graph, weights):
    return of_tables(graph, wick_tables(graph, weights))


def ice_tables(graph):
    arrows_out = (assignments(len(own)) ^ np.array(own, int) % 2 for own in ref.ends_by_edge(graph))
    return np.concatenate([own.any(axis=1) & ~own.all(axis=1) for own in arrows_out]) * 1.0


def of_ice(graph):
    return of_tables(graph, ice_tables(graph))


def of_dimers(graph, weights, left_out=()):
    states = assignments(graph.edge_count)
    degrees = states @ np.eye(graph.vertex_count, dtype=int)[graph.edge_indices].sum(axis=1)
    states = states[(degrees == ~np.isin(np.arange(graph.vertex_count), left_out)).all(axis=1)]
    return Terms(states, np.where(states, weights, 1).prod(axis=1))


def of_potts(graph, count, weights, fields=None, beta=1.0):
    states = assignments(graph.vertex_count, count)
    first, second = states[:, graph.edge_indices].transpose(2, 0, 1)
    if len(weights) == graph.edge_count:
        logs = np.where(first == second, weights, 0).sum(axis=1)
    else:
        logs = np.reshape(weights, (-1, count, count))[np.arange(graph.edge_count), first, second].sum(axis=1)
    if fields is not None:
        logs = logs + np.asarray(fields)[np.arange(graph.vertex_count), states].sum(axis=1)
    return Terms(states, np.exp(beta * logs))


def of_spins(graph, couplings, fields=None, beta=1.0):
    spins = ref.all_spins(graph.vertex_count).astype(int)
    logs = spins[:, graph.edge_indices].prod(axis=2) @ couplings + (0 if fields is None else spins @ fields)
    return Terms(spins, np.exp(beta * logs))
