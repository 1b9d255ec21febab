// Thermodynamics against temperature: coarse first, so that the curve fills in.

import {colour} from "./drawing.js";
import {shape} from "./elements.js";
import {compute} from "./service.js";

const ROUNDS = [[1, 2, 3, 4, 5], [0.5, 1.5, 2.5, 3.5, 4.5]];
for (const shift of [0.2, 0.8, 0.3, 0.7, 0.4, 0.6, 0.1, 0.9]) ROUNDS.push([0, 1, 2, 3, 4].map(whole => whole + shift).filter(t => t > 0.15));

export async function fillCurves(scene, signal, onMore) {
  const {id, spec, weights, fields, offset} = scene;
  scene.curves = [];
  for (const temperatures of ROUNDS) {
    const reply = await compute("thermodynamics", {graph: id ?? spec, weights, fields, temperatures}, signal);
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
  const low = Math.min(0, ...values), span = (Math.max(0, ...values) - low) || 1, decade = 10 ** Math.floor(Math.log10(span / 5));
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
  shape(svg, "polyline", {points: points.join(" "), fill: "none", stroke: colour(-1), "stroke-width": 2});
  for (const [cx, cy] of points) shape(svg, "circle", {cx, cy, r: 2.5, fill: colour(-1)});
  shape(svg, "path", {d: `M${x(temperature)} 15V355`, stroke: colour(1), "stroke-dasharray": "4 4"});
}
