// From the form or a file to a scene: a model, its graph, and where to draw it.

import {$} from "./elements.js";
import {buckyball} from "./patches.js";
import {call} from "./service.js";

export const CANNOT_BE_EXACT = ["not_planar", "fields_not_planar", "genus_limit"];

function fromForm() {
  const lattice = $("lattice").value, size = Math.min(Math.max(Math.round($("size").value), 1), 64);
  const periodic = {open: undefined, cylinder: [true, false], torus: true}[$("boundary").value];
  if (lattice === "c60") return buckyball();
  if (lattice === "aztec") return {graph: {lattice, shape: [size]}, tiles: "domino"};
  if (lattice === "hexagon") return {graph: {lattice, shape: [size, size, size]}, tiles: "lozenge"};
  return {graph: {lattice, shape: [size, size], periodic}, tiles: {square: "domino", honeycomb: "lozenge"}[lattice]};
}

async function fromFile(file, model, signal) {
  const options = {loops_are_fields: String(model === "ising"), both_directions: $("twice").value, header: $("header").value};
  const query = new URLSearchParams(Object.entries(options).filter(([, value]) => value));
  const {graphs} = await call(`v1/files?${query}`, {body: file, signal}), [first] = graphs;
  if (first.model) throw new Error(`${file.name} has factors with zeros or more than two states, so it is no Ising model. Use wickgraph eval.`);
  const which = graphs.length > 1 ? `, the first of ${graphs.length} graphs` : "";
  const convention = model === "ising" ? first.convention : "weights as written";
  return {...first, notes: [`${file.name}: ${first.format}${which}; ${convention}.`, ...first.notes]};
}

export const chosenSeed = () => Math.abs(Math.round(Number($("seed").value))) % 2 ** 31;

// A counter through an integer hash, so that neighbouring seeds are unrelated.
function uniforms(seed) {
  const mixed = value => [0x7feb352d, 0x846ca68b, 1].reduce((x, factor) => Math.imul(x ^ x >>> 16, factor), value) >>> 0;
  let counter = mixed(seed + 1);
  return () => (mixed(counter = counter + 0x9e3779b9 | 0) + 0.5) / 2 ** 32;
}

function couplings(count) {
  const kind = $("couplings").value, uniform = uniforms(chosenSeed()), share = Number($("negative").value);
  const normal = () => Number((Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform())).toFixed(6));
  return {ferro: 1, anti: -1}[kind] ?? Array.from({length: count}, kind === "gauss" ? normal : () => uniform() < share ? -1 : 1);
}

async function placed(source, signal) {
  try {
    const graph = await call("v1/graphs", {body: source.graph, signal});
    return {...graph, positions: source.positions ?? (await call(`v1/graphs/${graph.id}/drawing`, {signal})).positions};
  } catch (error) {
    if (!CANNOT_BE_EXACT.includes(error.code)) throw error;
    const {edges, vertices = [...new Set(edges.flat())]} = source.graph, step = 2 * Math.PI / vertices.length;
    return {edges, vertices, positions: vertices.map((_, place) => [Math.sin(place * step), Math.cos(place * step)])};
  }
}

export async function loadScene(file, signal) {
  const model = $("model").value, source = file ? await fromFile(file, model, signal) : fromForm();
  const graph = await placed(source, signal), isChosen = model === "ising" && !file;
  const number = new Map(graph.vertices.map((label, place) => [label, place]));
  return {
    ...graph,
    model,
    spec: source.graph,
    tiles: source.tiles,
    offset: source.log_offset ?? 0,
    ends: graph.edges.map(edge => edge.map(label => number.get(label))),
    weights: source.weights ?? (isChosen ? couplings(graph.edges.length) : 1),
    fields: source.fields ?? (isChosen && Number($("field").value) || undefined),
    notes: [...source.notes ?? [], `${graph.vertices.length} vertices, ${graph.edges.length} edges.`].join(" "),
  };
}
