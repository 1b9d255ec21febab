// Thermodynamics against temperature: coarse first, so that the curve fills in.

import {colour} from "./drawing.js";
import {shape} from "./elements.js";
import {compute} from "./service.js";

const ROUNDS = [[1, 2, 3, 4, 5], [0.5, 1.5, 2.5, 3.5, 4.5]];
for (const shift of [0.2, 0.8, 0.3, 0.7, 0.4, 0.6, 0.1, 0.9]) ROUNDS.push([0, 1, 2, 3, 4].map(whole => whole + shift).filter(t => t > 0.15));

export const POINT_COUNT = ROUNDS.flat().length;

// Only a uniform lattice without fields has one.
export async function fillInfinite(scene, signal) {
  const {spec: {lattice: cell, shape: sides}, weights, fields, given} = scene;
  scene.infinite = null;
  if (sides?.length !== 2 || Array.isArray(weights) || fields || given) return;
  const {temperature: critical} = await compute("critical-temperature", {cell, couplings: weights}, signal);
  const near = critical ? [-0.05, -0.02, -0.01, 0.01, 0.02, 0.05].map(shift => critical + shift) : [];
  const temperatures = [...Array.from({length: 49}, (_, i) => 0.2 + i / 10), ...near].sort((a, b) => a - b);
  const beta = temperatures.map(temperature => 1 / temperature);
  const {energy, entropy, specific_heat} = await compute("bulk", {cell, weights, beta, thermodynamics: true}, signal);
  scene.infinite = {critical, rows: temperatures.map((temperature, i) => ({
    temperature, energy: energy[i], entropy: entropy[i], specific_heat: specific_heat[i],
  }))};
}

export async function fillCurves(scene, signal, onMore) {
  const {id, spec, weights, fields, given, offset} = scene;
  for (const temperatures of ROUNDS) {
    const reply = await compute("thermodynamics", {graph: id ?? spec, weights, fields, given, temperatures}, signal);
    scene.curves.push(...temperatures.map((temperature, i) => (
      {temperature, energy: reply.energy[i] - offset, entropy: reply.entropy[i], specific_heat: reply.specific_heat[i]}
    )));
    scene.curves.sort((a, b) => a.temperature - b.temperature);
    onMore();
  }
}

export function drawCurve(svg, scene, quantity, temperature) {
  svg.replaceChildren();
  if (!scene?.curves?.length) return;
  const values = scene.curves.map(row => row[quantity] / scene.vertices.length);
  const limits = scene.infinite?.rows ?? [], all = [...values, ...limits.map(row => row[quantity])];
  const low = Math.min(0, ...all), span = (Math.max(0, ...all) - low) || 1, decade = 10 ** Math.floor(Math.log10(span / 5));
  const tick = [1, 2, 5, 10].map(step => step * decade).find(step => span / step <= 6);
  const first = Math.floor(low / tick), last = Math.ceil((low + span) / tick);
  const x = t => 55 + t / 5 * 330, y = value => 355 - (value / tick - first) / (last - first) * 340;
  for (let step = first; step <= last; step++) {
    shape(svg, "path", {d: `M55 ${y(step * tick)}H385`, stroke: step ? "#e8eaee" : "#9aa3b2"});
    shape(svg, "text", {x: 48, y: y(step * tick) + 4, "text-anchor": "end"}, Number((step * tick).toPrecision(3)));
  }
  for (let t = 0; t <= 5; t++) shape(svg, "text", {x: x(t), y: 373, "text-anchor": "middle"}, t);
  shape(svg, "text", {x: 220, y: 394, "text-anchor": "middle"}, "temperature");
  const points = values.map((value, i) => [x(scene.curves[i].temperature), y(value)]);
  const limit = limits.map(row => [x(row.temperature), y(row[quantity])]);
  if (limit.length) shape(svg, "polyline", {id: "infinite", points: limit.join(" "), fill: "none", stroke: "#4c9f70", "stroke-width": 2});
  const line = values.length < POINT_COUNT ? {"stroke-dasharray": "2 5", opacity: 0.5} : {"stroke-width": 2};
  shape(svg, "polyline", {points: points.join(" "), fill: "none", stroke: colour(-1), ...line});
  for (const [cx, cy] of points) shape(svg, "circle", {cx, cy, r: 2.5, fill: colour(-1)});
  if (temperature <= 5) shape(svg, "path", {d: `M${x(temperature)} 15V355`, stroke: colour(1), "stroke-dasharray": "4 4"});
}

export function curveNote({curves, infinite}) {
  const order = infinite?.critical ? `orders at T = ${infinite.critical.toFixed(6)}` : "never orders";
  const unfinished = curves.length < POINT_COUNT ? `Unfinished: ${curves.length} of ${POINT_COUNT} temperatures. ` : "";
  return unfinished + (infinite ? `Blue is this graph. Green is the infinite lattice, which ${order}.` : "");
}
